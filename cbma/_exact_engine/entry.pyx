"""Exact ranks and sets of conjugate models: the kernels' entry points."""

from libc.math cimport isnan

from cbma._exact_engine.layout cimport UPPER_SIDE
from cbma._exact_engine.rows cimport RowWorker, SetWorker
from cbma._native.simd cimport Node
from cbma._native.team cimport collect, run_team

from cbma._exact_engine.closed_form import ClosedFormWorker
from cbma._exact_engine.search import TreeSearchWorker


cdef class RankWorker(RowWorker):
    cdef const double[:, :] grid
    cdef Py_ssize_t[:, ::1] ranks

    def __init__(self, packed, tree, update, row_groups, side, rows_a_task, grid, ranks):
        super().__init__(packed, tree, update, row_groups, side, rows_a_task)
        self.grid, self.ranks = grid, ranks

    cdef int settle(self, Py_ssize_t node) noexcept nogil:
        """1 where all of its rows count, -1 where none does, and else 0."""
        cdef double excess
        self.models.score.bound(&self.models, &node, 1, False, &excess)
        if excess > 0:
            return -1
        self.models.score.bound(&self.models, &node, 1, True, &excess)
        return excess < 0

    cdef Py_ssize_t count(self, Py_ssize_t node) noexcept nogil:
        """The weight of a node's rows that count at the spanned point."""
        cdef const Node* inner = &self.models.tree.nodes[node]
        cdef const Py_ssize_t* row
        cdef Py_ssize_t i, counted = 0
        cdef double excess
        cdef int verdict = self.settle(node)
        if verdict:
            return <Py_ssize_t>inner.weight if verdict > 0 else 0
        if inner.left >= 0:
            return self.count(inner.left) + self.count(inner.right)
        for i in range(inner.size):
            row = &self.order[inner.first + i]
            # Under the paper's score a bound costs as much as the excess itself.
            verdict = 0 if self.models.score.in_sample else self.settle(row[0])
            if not verdict:
                self.models.score.measure(&self.models, row, 1, &excess)
                verdict = excess <= 0
            counted += <Py_ssize_t>self.models.tree.nodes[row[0]].weight * (verdict > 0)
        return counted

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t point, rank, root = self.roots[self.row_groups[self.row]]
        for point in range(self.grid.shape[1]):
            if self.halted():
                return
            rank = 1
            if not isnan(self.span_point(self.grid[self.row, point])):
                rank += self.count(root)
            elif self.models.side == UPPER_SIDE:
                # A y below every model's support is below any upper bound.
                rank += <Py_ssize_t>self.models.tree.nodes[root].weight
            self.ranks[self.row, point] = rank


cdef tuple share_out(Py_ssize_t rows, int n_threads):
    """The rows in a task, the tasks, and the workers worth starting."""
    cdef Py_ssize_t rows_a_task = max(1, min(64, rows // (8 * n_threads)))
    cdef Py_ssize_t tasks = (rows + rows_a_task - 1) // rows_a_task
    return rows_a_task, tasks, max(1, min(n_threads, tasks))


def summarise_blocks(packed, tree, update, Py_ssize_t blocks):
    """Fills the nodes' ranges now for the first blocks of models, which a search does on demand."""
    cdef RowWorker worker = RowWorker(packed, tree, update, tree.roots, "both", 1)
    cdef Py_ssize_t block
    with nogil:
        for block in range(blocks):
            worker.fill_block(block)


def rank_grid(packed, tree, new_update, row_groups, side, grid, ranks, int n_threads):
    """Rank every grid point of every new row. Returns False where a row overflows.

    Parameters
    ----------
    packed : PackedModels, IN
    tree : Tree, IN
    new_update : callable
        Gives a thread its own Update for the m new rows.
    row_groups : intp (m,), IN
    side : str
    grid : float64 (m, G), IN
    ranks : intp (m, G), OUT
    """
    rows_a_task, tasks, team = share_out(len(row_groups), n_threads)
    workers = [
        RankWorker(packed, tree, new_update(), row_groups, side, rows_a_task, grid, ranks)
        for _ in range(team)
    ]
    return run_team(workers, tasks)


def find_sets(packed, tree, new_update, row_groups, query, int n_threads):
    """Find every new row's set at each of the query's levels. Returns None where a row overflows.

    The other inputs are those of `rank_grid`; with no tree, the closed form is used. Returns the
    pieces' (P,) slots, each its level times m plus its row, and their (P, 2) ends. A group that can
    reject nothing gets no piece.
    """
    cdef SetWorker worker
    rows_a_task, tasks, team = share_out(len(row_groups), n_threads)
    kind = ClosedFormWorker if tree is None else TreeSearchWorker
    workers = [
        kind(packed, tree, new_update(), row_groups, query, rows_a_task) for _ in range(team)
    ]
    return collect([worker.found for worker in workers]) if run_team(workers, tasks) else None
