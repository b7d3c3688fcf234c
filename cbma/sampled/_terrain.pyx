"""Where the draws of one new row put y, and how long a step passes over none of their features.

Each hump has its own scale: y, log y or logit y. Names that end in `place` or `places` are on
that scale, and all others are in the units of y.
"""

from libc.math cimport INFINITY, exp, fabs, log, log1p

from cbma._native.simd cimport Register

from cbma.sampled._formula import Scale

cdef int LINEAR = Scale.LINEAR, LOG = Scale.LOG
# However narrow a draw is, a hump's range of centres is crossed in at most this many steps.
cdef double MOST_STEPS = 2048
# Away from a hump's centres, its steps may grow to this part of the distance.
cdef double GROWTH = 0.125
# A walk stops this many steps out, or this far in logs, and its last verdict holds for the rest.
cdef double HORIZON = 1e12
cdef double LOG_HORIZON = 60
# Room for crossing a hump at the finest spacing, and for the way to the horizon.
VISITS_A_HUMP = int(4 * MOST_STEPS + 8192)


cdef double place_of(int scale, double y) noexcept nogil:
    if scale == LINEAR:
        return y
    if y <= 0:
        return -INFINITY
    return log(y) if scale == LOG else log(y) - log1p(-y) if y < 1 else INFINITY


cdef double outcome_at(int scale, double place) noexcept nogil:
    return place if scale == LINEAR else exp(place) if scale == LOG else 1 / (1 + exp(-place))


cdef double stretch(int scale, double y) noexcept nogil:
    """The units of y in one unit of the scale."""
    return 1 if scale == LINEAR else y if scale == LOG else y * (1 - y)


cdef class Terrain(Arena):
    """The models come in the order given, likeliest first."""

    def __init__(self, Reader reader, formulas, order):
        humps = [(k, hump) for k in order for hump in formulas[k].program.humps]
        self.reader, self.hump_count = reader, len(humps)
        self.whole_numbers = formulas[0].whole_numbers
        self.least_step = 1 if self.whole_numbers else 2.0 ** -1000
        self.humps = <Hump*>self.take(len(humps) * sizeof(Hump))
        for position, (k, hump) in enumerate(humps):
            self.humps[<int>position] = Hump(
                k, hump.scale, hump.centre, hump.width, hump.mode, 0, 0, 0, 0, 0, 0
            )
        self.limit_registers = <int*>self.take(2 * len(formulas) * sizeof(int))
        for position, limit in enumerate([n for f in formulas for n in f.program.limits]):
            self.limit_registers[<int>position] = limit

    cdef void range_of(self, int k, int values, double* low, double* high) noexcept nogil:
        cdef Register held = self.reader.sources[k].registers[values]
        cdef Py_ssize_t count = self.reader.sources[k].count if held.step else 1
        self.reader.ops.extremes(held.values, count, low, high)

    cdef void survey(self) noexcept nogil:
        """Reads the landmarks of the row that the reader has prepared."""
        cdef Hump* hump
        cdef double low, high, widest, spread
        cdef int k, j
        self.lowest = self.lowest_mode = INFINITY
        self.highest = self.highest_mode = -INFINITY
        self.too_fine = False
        for k in range(self.reader.models):
            self.reader.run(
                &self.reader.sources[k], self.reader.sources[k].row_end,
                self.reader.sources[k].landmark_end,
            )
            self.range_of(k, self.limit_registers[2 * k], &low, &high)
            self.lowest = min(self.lowest, low)
            self.range_of(k, self.limit_registers[2 * k + 1], &low, &high)
            self.highest = max(self.highest, high)
        for j in range(self.hump_count):
            hump = &self.humps[j]
            self.range_of(hump.model, hump.centre_register, &hump.low_place, &hump.high_place)
            self.range_of(hump.model, hump.width_register, &hump.narrowest_in_places, &widest)
            hump.lowest_mode, hump.highest_mode = hump.low_place, hump.high_place
            if hump.mode_register != hump.centre_register:
                self.range_of(hump.model, hump.mode_register, &hump.lowest_mode, &hump.highest_mode)
            self.lowest_mode = min(self.lowest_mode, hump.lowest_mode - self.whole_numbers)
            self.highest_mode = max(self.highest_mode, hump.highest_mode + self.whole_numbers)
            spread, hump.step_in_places = hump.high_place - hump.low_place, hump.narrowest_in_places
            # Draws that differ much from each other can make finer structure than any one has.
            if spread > 2.5 * hump.narrowest_in_places or widest > 2 * hump.narrowest_in_places:
                hump.step_in_places = max(hump.narrowest_in_places / 2, spread / MOST_STEPS)
            if hump.step_in_places > max(2 * hump.narrowest_in_places, self.least_step):
                self.too_fine = True

    cdef double step_from(self, double y, double direction) noexcept nogil:
        """The longest step that passes over no hump's features. Infinite past the horizon."""
        cdef Hump* hump
        cdef double place, next_place, places_away, step_in_places, shortest = INFINITY
        cdef bint leaving, within_horizon = False
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            place = place_of(hump.scale, y)
            places_away = max(hump.low_place - place, place - hump.high_place, 0)
            leaving = (place > hump.high_place) == (direction > 0) and places_away > 0
            step_in_places = max(hump.step_in_places, GROWTH * places_away)
            if hump.scale == LINEAR:
                within_horizon |= not leaving or (
                    places_away < HORIZON * max(hump.step_in_places, self.least_step)
                )
                shortest = min(shortest, step_in_places)
                continue
            if places_away < LOG_HORIZON:
                next_place = place + direction * step_in_places
            elif leaving:
                continue
            elif direction > 0:
                next_place = hump.low_place - LOG_HORIZON + 1
            else:
                next_place = hump.high_place + min(LOG_HORIZON - 1, 30 - hump.high_place)
            within_horizon = True
            shortest = min(shortest, fabs(outcome_at(hump.scale, next_place) - y))
        return max(shortest, self.least_step, 1e-15 * fabs(y)) if within_horizon else INFINITY

    cdef double finest_width(self, double y) noexcept nogil:
        """The width of the narrowest feature that any draw has, there or at y."""
        cdef Hump* hump
        cdef double units, finest = INFINITY
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            units = min(
                stretch(hump.scale, outcome_at(hump.scale, hump.low_place)),
                stretch(hump.scale, outcome_at(hump.scale, hump.high_place)),
            )
            if stretch(hump.scale, y) > 0:
                units = min(units, stretch(hump.scale, y))
            finest = min(finest, hump.narrowest_in_places * units)
        return finest

    cdef double middle(self) noexcept nogil:
        """The middle of the likeliest model's first hump."""
        cdef Hump* hump = self.humps
        return outcome_at(hump.scale, hump.low_place / 2 + hump.high_place / 2)
