"""Settles the training rows a strip at a time: a vector of neighbours, each open or closed.

A learned covariance has one smoother and about five models. A bound on every row then costs less
than the nodes of a tree would, and is tighter.
"""

cimport cython
from libc.string cimport memcpy

from cbma._exact_engine.layout cimport LINEAR_PAD, SHIFT_PLANES
from cbma._exact_engine.search.intervals cimport Open, SearchWorker, is_decided
from cbma._native.simd cimport Strip, Tally


@cython.final
cdef class StripWorker(SearchWorker):
    """For a tree that has ``strips``, and an update that brings every row's shift."""

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        cdef const float[:, :, :, ::1] planes = tree.strips.planes
        cdef const float[::1] kinds = tree.strips.kinds
        self.entry_bytes = sizeof(Strip)
        self.models.strips.planes, self.models.strips.kinds = &planes[0, 0, 0, 0], &kinds[0]
        self.models.strips.models = planes.shape[1]
        self.models.strips.is_weighted = query.weights is not None
        self.models.strips.shifts = <float*>self.take(
            planes.shape[0] * LINEAR_PAD * SHIFT_PLANES * sizeof(float)
        )

    cdef void open_all(self, Py_ssize_t root, Open* opened) noexcept nogil:
        opened.count = self.ops.open_strips(&self.models, root, <Strip*>self.stack)

    cdef Open inherit(self, Open parent) noexcept nogil:
        cdef Strip* strips = <Strip*>self.stack + parent.start
        memcpy(strips + parent.count, strips, parent.count * sizeof(Strip))
        parent.start += parent.count
        return parent

    cdef bint decide(self, Open* opened, bint expected, bint likely, double length) noexcept nogil:
        return self.settle(opened, expected) or self.settle(opened, not expected)

    cdef bint settle(self, Open* opened, bint counting) noexcept nogil:
        """Tries to prove that rows count, or that they do not. True once the verdict is known."""
        cdef Strip* strips = <Strip*>self.stack + opened.start
        cdef double needed = self.rank_threshold - opened.counted
        cdef Py_ssize_t i, kept = 0
        cdef Tally settled = self.ops.settle_strips(
            &self.models, strips, opened.count, counting,
            needed if counting else opened.weight - needed + 1,
        )
        self.budget -= opened.count
        for i in range(opened.count if self.models.interval.is_thorough else 0):
            self.settle_in_float64(&strips[i], counting, &settled)
        opened.weight -= settled.weight
        opened.rows -= settled.rows
        opened.counted += settled.weight * counting
        if is_decided(opened, self.rank_threshold):
            return True
        for i in range(opened.count):
            strips[kept] = strips[i]
            kept += strips[i].open != 0
        opened.count = kept
        return False

    cdef void settle_in_float64(self, Strip* strip, bint counting, Tally* settled) noexcept nogil:
        cdef Py_ssize_t lane, row
        cdef double excess
        for lane in range(LINEAR_PAD):
            if strip.open >> lane & 1:
                row = strip.first + lane
                self.models.score.bound(&self.models, &row, 1, counting, &excess)
                if excess <= 0 if counting else excess >= 0:
                    strip.open &= ~(1 << lane)
                    settled.weight += self.models.tree.items[row].weight
                    settled.rows += 1

    cdef void list_rows(self, Open* opened) noexcept nogil:
        cdef Strip strip
        cdef Py_ssize_t i, lane, listed = 0
        for i in range(opened.count):
            strip = (<Strip*>self.stack)[opened.start + i]
            for lane in range(LINEAR_PAD):
                if strip.open >> lane & 1:
                    self.rows[listed] = strip.first + lane
                    listed += 1
