"""Exact ranks and sets of conjugate models: the kernels' entry points."""

from libc.math cimport isnan

from cbma._native.piece_list cimport collect
from cbma._native.team cimport run_team
from cbma._exact_engine.layout cimport UPPER_SIDE
from cbma._exact_engine.rows cimport RowWorker, SetWorker

from cbma._exact_engine.bounding import BoundingWorker
from cbma._exact_engine.closed_form import ClosedFormWorker


cdef class RankWorker(RowWorker):
    cdef const double[:, :] grid
    cdef Py_ssize_t[:, ::1] ranks
    cdef double* excess

    def __init__(self, packed, update, row_groups, side, rows_a_task, grid, ranks):
        super().__init__(packed, update, row_groups, side, rows_a_task, False)
        self.grid, self.ranks, self.excess = grid, ranks, self.doubles(packed.rows)

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t point, i, rank
        cdef double y
        for point in range(self.grid.shape[1]):
            if self.halted():
                return
            y, rank = self.grid[self.row, point], 1
            if not isnan(self.span_point(y)):
                self.bound_excess(&self.order[self.first], self.size, True, False, self.excess)
                for i in range(self.size):
                    rank += self.excess[i] <= 0
            elif self.models.side == UPPER_SIDE:
                # A y below every model's support is below any upper bound.
                rank += self.size
            self.ranks[self.row, point] = rank


cdef tuple share_out(Py_ssize_t rows, int n_threads):
    """The rows in a task, the tasks, and the workers worth starting."""
    cdef Py_ssize_t rows_a_task = max(1, min(64, rows // (8 * n_threads)))
    cdef Py_ssize_t tasks = (rows + rows_a_task - 1) // rows_a_task
    return rows_a_task, tasks, max(1, min(n_threads, tasks))


def rank_grid(packed, new_update, row_groups, side, grid, ranks, int n_threads):
    """Rank every grid point of every new row. Returns False where a row overflows.

    Parameters
    ----------
    packed : PackedModels, IN
    new_update : callable
        Gives a thread its own Update for the m new rows.
    row_groups : intp (m,), IN
    side : str
    grid : float64 (m, G), IN
    ranks : intp (m, G), OUT
    """
    rows_a_task, tasks, team = share_out(len(row_groups), n_threads)
    workers = [
        RankWorker(packed, new_update(), row_groups, side, rows_a_task, grid, ranks)
        for _ in range(team)
    ]
    return run_team(workers, tasks)


def find_sets(packed, new_update, row_groups, query, int n_threads):
    """Find every new row's set at each of the query's levels. Returns None where a row overflows.

    The other inputs are those of `rank_grid`. Returns the pieces' (P,) slots, each its level
    times m plus its row, and their (P, 2) ends. A group that can reject nothing gets no piece.
    """
    cdef SetWorker worker
    rows_a_task, tasks, team = share_out(len(row_groups), n_threads)
    kind = BoundingWorker if packed.by_row is None else ClosedFormWorker
    workers = [kind(packed, new_update(), row_groups, query, rows_a_task) for _ in range(team)]
    return collect([worker.found for worker in workers]) if run_team(workers, tasks) else None
