"""The set of one untransformed linear model, in closed form."""

import numpy as np

from libc.math cimport INFINITY, nextafter, sqrt

from cbma._exact_engine.layout cimport LINEAR_PAD, ORIGIN, SLOPE
from cbma._exact_engine.rows cimport SetWorker
from cbma._native.numerics cimport middle_of_three, partition, weighted_partition
from cbma._native.simd cimport PIVOTS

cdef Py_ssize_t FEW_EVENTS = 48


# Where some rows start counting, or where they stop. Weights are NULL for ones.
cdef struct Events:
    double* at
    double* weights
    Py_ssize_t count
    double weight


cdef inline Events take_before(Events* events, double limit) noexcept nogil:
    """Removes the events below `limit`, and returns them."""
    cdef Events early = events[0]
    if events.weights == NULL:
        early.count = partition(events.at, events.count, limit)
        early.weight = early.count
    else:
        early.count = weighted_partition(
            events.at, events.weights, events.count, limit, &early.weight
        )
        events.weights += early.count
    events.at += early.count
    events.count -= early.count
    events.weight -= early.weight
    return early


cdef class ClosedFormWorker(SetWorker):
    """One untransformed model: each training row counts on an interval or its complement."""

    # For each row of the group, where it starts and stops counting, and its weight or NULL.
    cdef double* starts
    cdef double* stops
    cdef const double* weights
    cdef const double[::1] all_weights
    cdef double* taken
    cdef double opened, counted_far_out

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        self.starts = self.doubles(6 * self.models.fit.row_stride)
        self.stops = self.starts + self.models.fit.row_stride
        self.taken = self.stops + self.models.fit.row_stride
        weights = query.weights_at(packed.data_rows)
        self.all_weights = None if weights is None else np.append(weights, np.zeros(LINEAR_PAD))

    cdef void answer(self) noexcept nogil:
        if self.all_weights is not None:
            self.weights = &self.all_weights[self.first]
        self.counted_far_out = self.ops.solve_rows(
            &self.models, self.first, self.size, self.weights, self.starts, self.stops
        )
        SetWorker.answer(self)

    cdef void find_set(self) noexcept nogil:
        cdef double[PIVOTS] pivots, started, stopped
        cdef double starting, stopping, low = -INFINITY, counted = self.counted_far_out
        cdef int j
        self.opened = -INFINITY
        self.choose_pivots(self.threshold_place(), pivots)
        self.ops.weight_below(self.starts, self.weights, self.size, pivots, started)
        self.ops.weight_below(self.stops, self.weights, self.size, pivots, stopped)
        for j in range(PIVOTS):
            starting = started[j] - (started[j - 1] if j else 0)
            stopping = stopped[j] - (stopped[j - 1] if j else 0)
            if counted - stopping < self.rank_threshold <= counted + starting:
                self.cross(
                    self.between(0, low, pivots[j], starting),
                    self.between(1, low, pivots[j], stopping), counted,
                )
            low, counted = pivots[j], counted + (starting - stopping)
        if counted >= self.rank_threshold:
            self.close(INFINITY)

    cdef Py_ssize_t threshold_place(self) noexcept nogil:
        cdef Py_ssize_t place = 0
        cdef double weight = 0
        if self.weights == NULL:
            return self.rank_threshold - 1
        while place < self.size - 1 and weight + self.weights[place] < self.rank_threshold:
            weight, place = weight + self.weights[place], place + 1
        return place

    cdef Events between(self, bint stopping, double low, double high, double weight) noexcept nogil:
        """The starts or the stops from `low` up to `high`, which have this weight."""
        cdef double* at = self.taken + 2 * stopping * self.models.fit.row_stride
        cdef double* weights = at + self.models.fit.row_stride if self.weights else NULL
        cdef const double* values = self.stops if stopping else self.starts
        cdef Events events = Events(at, weights, 0, weight)
        if weight:
            events.count = self.ops.take_between(
                values, self.weights, self.size, low, high, at, weights
            )
        return events

    cdef void choose_pivots(self, Py_ssize_t place, double* pivots) noexcept nogil:
        """Rows are sorted by score, so those on each side of the threshold's place bracket the
        set's ends. A bad bracket only leaves more events to sort."""
        cdef Py_ssize_t reach = 3 + <Py_ssize_t>sqrt(self.size) // 3
        cdef Py_ssize_t wider = max(place - reach, 0)
        cdef Py_ssize_t narrower = min(place + reach, self.size - 1)
        pivots[0] = min(self.starts[wider], self.starts[max(wider - 1, 0)], 0)
        pivots[1] = min(max(self.starts[narrower], self.starts[max(narrower - 1, 0)], pivots[0]), 0)
        # Few rows stop before the centre, or start after it.
        pivots[2] = 0
        pivots[3] = max(min(self.stops[narrower], self.stops[max(narrower - 1, 0)]), 0)
        pivots[4] = max(self.stops[wider], self.stops[max(wider - 1, 0)], pivots[3])
        pivots[5] = INFINITY

    cdef inline double outcome_at(self, double s) noexcept nogil:
        """The offset comes last, so that a large one rounds an end to the tied y beside it."""
        cdef const double* table = self.models.model
        cdef Py_ssize_t stride = self.models.fit.stride
        cdef double z = table[ORIGIN * stride] + s / table[SLOPE * stride]
        return z - self.rule.transforms[0].offset

    cdef void close(self, double stop) noexcept nogil:
        if self.opened < INFINITY and stop > -INFINITY:
            self.found.add(self.slot, self.outcome_at(self.opened), self.outcome_at(stop))

    cdef inline double event_at(self, Events events, double weight) noexcept nogil:
        return self.ops.select_among_few(events.at, events.weights, events.count, weight)

    cdef void cross(self, Events starts, Events stops, double counted) noexcept nogil:
        """Finds where the count passes the threshold, sorting only the events that can matter."""
        cdef Events sample, starting, stopping
        cdef double pivot, after
        while counted - stops.weight < self.rank_threshold <= counted + starts.weight:
            if stops.count == 0 and starts.count <= FEW_EVENTS:
                self.opened = self.event_at(starts, self.rank_threshold - counted)
                return
            if starts.count == 0 and stops.count <= FEW_EVENTS:
                self.close(self.event_at(stops, counted - self.rank_threshold + 1))
                return
            sample = stops if stops.count > starts.count else starts
            pivot = middle_of_three(sample.at, sample.count)
            starting, stopping = take_before(&starts, pivot), take_before(&stops, pivot)
            if starting.count + stopping.count:
                self.cross(starting, stopping, counted)
            else:
                # Events at the pivot stay with the later ones, until nothing else makes progress.
                after = nextafter(pivot, INFINITY)
                starting, stopping = take_before(&starts, after), take_before(&stops, after)
                if counted < self.rank_threshold <= counted + starting.weight:
                    self.opened = pivot
                if counted + starting.weight - stopping.weight < self.rank_threshold:
                    if self.rank_threshold <= counted + starting.weight:
                        self.close(pivot)
            counted += starting.weight - stopping.weight
