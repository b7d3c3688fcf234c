"""The set of one untransformed linear model, in closed form."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.stdlib cimport qsort

from cbma._native.selection cimport middle_of_three, partition, split_off
from cbma._exact_engine.layout cimport ORIGIN, SLOPE
from cbma._exact_engine.rows cimport SetWorker

cdef enum:
    PIVOTS = 5


cdef class ClosedFormWorker(SetWorker):
    """One untransformed model: each training row counts on an interval or its complement."""

    cdef double* starts
    cdef double* stops
    cdef double* taken
    cdef double opened
    cdef Py_ssize_t counted_far_out

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        self.starts = self.doubles(4 * self.models.row_stride)
        self.taken = self.starts + 2 * self.models.row_stride
        self.stops = self.starts + self.models.row_stride

    cdef void answer(self) noexcept nogil:
        self.counted_far_out = self.ops.solve_rows(
            &self.models, self.first, self.size, NULL, self.starts, self.stops
        )
        SetWorker.answer(self)

    cdef void find_set(self) noexcept nogil:
        cdef double[PIVOTS] pivots
        cdef double low = -INFINITY
        cdef Py_ssize_t j, starting, stopping, started = 0, stopped = 0
        cdef Py_ssize_t counted = self.counted_far_out
        self.opened = -INFINITY
        self.choose_pivots(self.rank_threshold - 1, pivots)
        for j in range(PIVOTS):
            starting = self.ops.count_below(self.starts, self.size, pivots[j]) - started
            stopping = self.ops.count_below(self.stops, self.size, pivots[j]) - stopped
            if counted - stopping < self.rank_threshold <= counted + starting:
                self.ops.take_between(self.starts, self.size, low, pivots[j], self.taken)
                self.ops.take_between(self.stops, self.size, low, pivots[j], self.taken + starting)
                self.cross(self.taken, starting, self.taken + starting, stopping, counted)
            started, stopped, low = started + starting, stopped + stopping, pivots[j]
            counted += starting - stopping
        if counted >= self.rank_threshold:
            self.close(INFINITY)

    cdef void choose_pivots(self, Py_ssize_t place, double* pivots) noexcept nogil:
        """Rows are sorted by score, so those on each side of the threshold's place bracket the
        set's ends. A bad bracket only leaves more events to sort."""
        cdef Py_ssize_t reach = 3 + <Py_ssize_t>sqrt(self.size) // 3
        cdef Py_ssize_t wider = max(place - reach, 0)
        cdef Py_ssize_t narrower = min(place + reach, self.size - 1)
        pivots[0] = min(self.starts[wider], 0)
        pivots[1] = min(max(self.starts[narrower], pivots[0]), 0)
        pivots[2] = max(self.stops[narrower], 0)
        pivots[3] = max(self.stops[wider], pivots[2])
        pivots[4] = INFINITY

    cdef inline double outcome_at(self, double s) noexcept nogil:
        """The offset comes last, so that a large one rounds an end to the tied y beside it."""
        cdef const double* table = self.models.model
        cdef double z = table[ORIGIN * self.models.stride] + s / table[SLOPE * self.models.stride]
        return z - self.rule.transforms[0].offset

    cdef void close(self, double stop) noexcept nogil:
        if self.opened < INFINITY and stop > -INFINITY:
            self.found.add(self.slot, self.outcome_at(self.opened), self.outcome_at(stop))

    cdef void cross(
        self, double* starts, Py_ssize_t start_count, double* stops, Py_ssize_t stop_count,
        Py_ssize_t counted,
    ) noexcept nogil:
        """Finds where the count passes the threshold, sorting only the events that can matter."""
        cdef Py_ssize_t early_starts, early_stops, at_starts, at_stops
        cdef double* sample
        cdef Py_ssize_t size
        cdef double pivot
        while counted - stop_count < self.rank_threshold <= counted + start_count:
            sample, size = starts, start_count
            if stop_count > start_count:
                sample, size = stops, stop_count
            pivot = middle_of_three(sample, size)
            early_starts = partition(starts, start_count, pivot)
            early_stops = partition(stops, stop_count, pivot)
            self.cross(starts, early_starts, stops, early_stops, counted)
            counted += early_starts - early_stops
            starts, start_count = starts + early_starts, start_count - early_starts
            stops, stop_count = stops + early_stops, stop_count - early_stops
            # Events at the pivot stay with the later ones, until nothing else makes progress.
            if early_starts + early_stops == 0:
                at_starts = split_off(starts, start_count, pivot)
                at_stops = split_off(stops, stop_count, pivot)
                if counted < self.rank_threshold <= counted + at_starts:
                    self.opened = pivot
                counted += at_starts - at_stops
                if counted < self.rank_threshold <= counted + at_stops:
                    self.close(pivot)
                starts, start_count = starts + at_starts, start_count - at_starts
                stops, stop_count = stops + at_stops, stop_count - at_stops


# A row starts counting, with its weight as the change, or stops, with the negative.
cdef struct Event:
    double at
    Py_ssize_t change


cdef int earlier(const void* one, const void* other) noexcept nogil:
    """Where rows start and stop at one point, all of them count there."""
    cdef Event a = (<const Event*>one)[0], b = (<const Event*>other)[0]
    if a.at != b.at:
        return -1 if a.at < b.at else 1
    return (a.change < b.change) - (a.change > b.change)


cdef class WeightedFormWorker(ClosedFormWorker):
    """Events of unequal weight cannot be told apart by their values alone, so these are sorted."""

    cdef const Py_ssize_t[::1] weights, weights_before
    cdef Event* events

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        self.weights = query.weights_at(packed.data_rows)
        self.weights_before = np.append(0, np.cumsum(self.weights))
        self.events = <Event*>self.take((2 * packed.rows + 1) * sizeof(Event))

    cdef void answer(self) noexcept nogil:
        self.counted_far_out = self.ops.solve_rows(
            &self.models, self.first, self.size, &self.weights[self.first], self.starts, self.stops
        )
        SetWorker.answer(self)

    cdef void find_set(self) noexcept nogil:
        cdef double[PIVOTS] pivots
        cdef double low = -INFINITY
        cdef const Py_ssize_t* before = &self.weights_before[self.first]
        cdef Py_ssize_t j, starting, stopping, started = 0, stopped = 0, place = 0
        cdef Py_ssize_t counted = self.counted_far_out
        while before[place + 1] - before[0] < self.rank_threshold:
            place += 1
        self.opened = -INFINITY
        self.choose_pivots(place, pivots)
        for j in range(PIVOTS):
            starting = self.weight_below(self.starts, pivots[j]) - started
            stopping = self.weight_below(self.stops, pivots[j]) - stopped
            if counted - stopping < self.rank_threshold <= counted + starting:
                self.cross_between(low, pivots[j], counted)
            started, stopped, low = started + starting, stopped + stopping, pivots[j]
            counted += starting - stopping
        if counted >= self.rank_threshold:
            self.close(INFINITY)

    cdef Py_ssize_t weight_below(self, const double* values, double limit) noexcept nogil:
        return self.ops.weight_below(values, &self.weights[self.first], self.size, limit)

    cdef void cross_between(self, double low, double high, Py_ssize_t counted) noexcept nogil:
        cdef const Py_ssize_t* weights = &self.weights[self.first]
        cdef Py_ssize_t i, count = 0
        for i in range(self.size):
            if (low <= self.starts[i]) & (self.starts[i] < high):
                self.events[count], count = Event(self.starts[i], weights[i]), count + 1
            if (low <= self.stops[i]) & (self.stops[i] < high):
                self.events[count], count = Event(self.stops[i], -weights[i]), count + 1
        qsort(self.events, count, sizeof(Event), earlier)
        for i in range(count):
            if counted < self.rank_threshold <= counted + self.events[i].change:
                self.opened = self.events[i].at
            elif counted + self.events[i].change < self.rank_threshold <= counted:
                self.close(self.events[i].at)
            counted += self.events[i].change
