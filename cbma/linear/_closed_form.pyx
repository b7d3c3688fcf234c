"""The set of one untransformed linear model, in closed form."""

from libc.math cimport INFINITY, NAN, isnan

from cbma._native.selection cimport middle_of_three, partition, split_off
from cbma.linear._layout cimport ORIGIN, SLOPE
from cbma.linear._rows cimport SetWorker


cdef class ClosedFormWorker(SetWorker):
    """One untransformed model: each training row counts on an interval or its complement."""

    cdef double* starts
    cdef double* stops
    cdef double opened
    cdef Py_ssize_t counted_far_out

    def __init__(self, packed, update, row_groups, query, rows_a_task):
        super().__init__(packed, update, row_groups, query, rows_a_task, True)
        self.starts = self.doubles(2 * self.models.row_stride)
        self.stops = self.starts + self.models.row_stride

    cdef void answer(self) noexcept nogil:
        self.counted_far_out = self.ops.solve_rows(
            &self.models, self.first, self.size, self.starts, self.stops
        )
        SetWorker.answer(self)

    cdef void find_set(self) noexcept nogil:
        self.opened = -INFINITY
        self.cross(self.starts, self.size, self.stops, self.size, self.counted_far_out, 0)
        # Every row starts and stops once, so the count ends where it began.
        if self.counted_far_out >= self.rank_threshold:
            self.close(INFINITY)

    cdef inline double outcome_at(self, double s) noexcept nogil:
        """The offset comes last, so that a large one rounds an end to the tied y beside it."""
        cdef double z = self.models.model[ORIGIN] + s / self.models.model[SLOPE]
        return z - self.rule.transforms[0].offset

    cdef void close(self, double stop) noexcept nogil:
        if self.opened < INFINITY and stop > -INFINITY:
            self.found.add(self.slot, self.outcome_at(self.opened), self.outcome_at(stop))

    cdef void cross(
        self, double* starts, Py_ssize_t start_count, double* stops, Py_ssize_t stop_count,
        Py_ssize_t counted, double pivot,
    ) noexcept nogil:
        """Finds where the count passes the threshold, sorting only the events that can matter."""
        cdef Py_ssize_t early_starts, early_stops, at_starts, at_stops
        cdef double* sample
        cdef Py_ssize_t size
        cdef bint from_sample
        while counted - stop_count < self.rank_threshold <= counted + start_count:
            sample, size = starts, start_count
            if stop_count > start_count:
                sample, size = stops, stop_count
            from_sample = isnan(pivot)
            if from_sample:
                pivot = middle_of_three(sample, size)
            early_starts = partition(starts, start_count, pivot)
            early_stops = partition(stops, stop_count, pivot)
            self.cross(starts, early_starts, stops, early_stops, counted, NAN)
            counted += early_starts - early_stops
            starts, start_count = starts + early_starts, start_count - early_starts
            stops, stop_count = stops + early_stops, stop_count - early_stops
            # Events at the pivot stay with the later ones, until nothing else makes progress.
            if from_sample and early_starts + early_stops == 0:
                at_starts = split_off(starts, start_count, pivot)
                at_stops = split_off(stops, stop_count, pivot)
                if counted < self.rank_threshold <= counted + at_starts:
                    self.opened = pivot
                counted += at_starts - at_stops
                if counted < self.rank_threshold <= counted + at_stops:
                    self.close(pivot)
                starts, start_count = starts + at_starts, start_count - at_starts
                stops, stop_count = stops + at_stops, stop_count - at_stops
            pivot = NAN
