"""Exact ranks and sets of conjugate linear models."""

from libc.math cimport isnan

from cbma._native.piece_list cimport collect
from cbma._native.team cimport run_team
from cbma.linear._update cimport RowWorker, SetWorker

from cbma.linear._bounding import BoundingWorker
from cbma.linear._closed_form import ClosedFormWorker


cdef class RankWorker(RowWorker):
    cdef const double[:, :] grid
    cdef Py_ssize_t[:, ::1] ranks
    cdef Py_ssize_t* everyone
    cdef double* excess

    def __init__(self, packed, features, whitening, rows_a_task, grid, ranks):
        super().__init__(packed, False, features, whitening, rows_a_task)
        cdef Py_ssize_t i
        self.grid, self.ranks = grid, ranks
        self.everyone = <Py_ssize_t*>self.take(self.mixture.rows * sizeof(Py_ssize_t))
        self.excess = self.doubles(self.mixture.rows)
        for i in range(self.mixture.rows):
            self.everyone[i] = i

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t point, i, rank
        cdef double y
        for point in range(self.grid.shape[1]):
            if self.halted():
                return
            y, rank = self.grid[self.row, point], 1
            if not isnan(self.span(y, y)):
                self.ops.bound_excess(
                    &self.mixture, self.everyone, self.mixture.rows, True, False, self.excess
                )
                for i in range(self.mixture.rows):
                    rank += self.excess[i] <= 0
            self.ranks[self.row, point] = rank


cdef tuple share_out(Py_ssize_t rows, int n_threads):
    """The rows in a task, the tasks, and the workers worth starting."""
    cdef Py_ssize_t rows_a_task = max(1, min(64, rows // (8 * n_threads)))
    cdef Py_ssize_t tasks = (rows + rows_a_task - 1) // rows_a_task
    return rows_a_task, tasks, max(1, min(n_threads, tasks))


def rank_grid(packed, features, whitening, grid, ranks, int n_threads):
    """Rank every grid point of every new row. Returns False where a row overflows.

    Parameters
    ----------
    packed : PackedModels, IN
    features : float64 (m, 1 + d), IN
        A one, then each column less its origin.
    whitening : float64 (m, variance functions), IN
    grid : float64 (m, G), IN
    ranks : intp (m, G), OUT
    """
    rows_a_task, tasks, team = share_out(len(features), n_threads)
    return run_team(
        [RankWorker(packed, features, whitening, rows_a_task, grid, ranks) for _ in range(team)],
        tasks,
    )


def find_sets(packed, features, whitening, Py_ssize_t rank_threshold, int n_threads):
    """Find every new row's set, for 0 < `rank_threshold` <= n. Returns None where a row overflows.

    The inputs are those of `rank_grid`. Returns the pieces' (P,) rows and (P, 2) ends.
    """
    cdef SetWorker worker
    rows_a_task, tasks, team = share_out(len(features), n_threads)
    kind = BoundingWorker if packed.by_row is None else ClosedFormWorker
    workers = [kind(packed, features, whitening, rows_a_task, rank_threshold) for _ in range(team)]
    return collect([worker.found for worker in workers]) if run_team(workers, tasks) else None
