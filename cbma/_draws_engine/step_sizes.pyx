"""Where the draws of one new row put y, and how long a step passes over none of their features.

Each hump has its own scale: y, log y or logit y. Names with `z` in them are on that scale,
and all others are in the units of y.
"""

from libc.math cimport INFINITY, fabs

from cbma._native.simd cimport Register

# However narrow a draw is, a hump's range of centres is crossed in at most this many steps.
cdef double MOST_STEPS = 2048
# Away from a hump's centres, its steps may grow to this part of the distance.
cdef double GROWTH = 0.125
# A walk stops this many steps out, or this far in logs, and its last verdict holds for the rest.
cdef double HORIZON = 1e12
cdef double LOG_HORIZON = 60
# Room for crossing a hump at the finest spacing, and for the way to the horizon.
VISITS_A_HUMP = int(4 * MOST_STEPS + 8192)


cdef class StepSizes(Arena):
    """The models come in the order given, likeliest first."""

    def __init__(self, Reader reader, bytecodes, order):
        humps = [(k, hump) for k in order for hump in bytecodes[k].program.humps]
        self.reader, self.hump_count = reader, len(humps)
        self.whole_numbers = bytecodes[0].whole_numbers
        self.least_step = 1 if self.whole_numbers else 2.0 ** -1000
        self.humps = <Hump*>self.take(len(humps) * sizeof(Hump))
        for position, (k, hump) in enumerate(humps):
            self.humps[<int>position] = Hump(
                k, hump.scale, hump.centre, hump.width, hump.mode, 0, 0, 0, 0, 0, 0
            )
        self.limit_registers = <int*>self.take(2 * len(bytecodes) * sizeof(int))
        for position, limit in enumerate([n for f in bytecodes for n in f.program.limits]):
            self.limit_registers[<int>position] = limit

    cdef void range_of(self, int k, int values, double* low, double* high) noexcept nogil:
        cdef Register held = self.reader.sources[k].registers[values]
        cdef Py_ssize_t count = self.reader.sources[k].count if held.step else 1
        self.reader.ops.extremes(held.values, count, low, high)

    cdef void survey(self) noexcept nogil:
        """Reads the landmarks of the row that the reader has prepared."""
        cdef Hump* hump
        cdef double low, high, widest, spread, left = INFINITY, right = -INFINITY, broadest = 0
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
            self.range_of(hump.model, hump.centre_register, &hump.low_z, &hump.high_z)
            self.range_of(hump.model, hump.width_register, &hump.narrowest_in_z, &widest)
            hump.lowest_mode, hump.highest_mode = hump.low_z, hump.high_z
            if hump.mode_register != hump.centre_register:
                self.range_of(hump.model, hump.mode_register, &hump.lowest_mode, &hump.highest_mode)
            self.lowest_mode = min(self.lowest_mode, hump.lowest_mode - self.whole_numbers)
            self.highest_mode = max(self.highest_mode, hump.highest_mode + self.whole_numbers)
            spread, hump.step_in_z = hump.high_z - hump.low_z, hump.narrowest_in_z
            # Draws that differ much from each other can make finer structure than any one has.
            if spread > 2.5 * hump.narrowest_in_z or widest > 2 * hump.narrowest_in_z:
                hump.step_in_z = max(hump.narrowest_in_z / 2, spread / MOST_STEPS)
            if hump.step_in_z > max(2 * hump.narrowest_in_z, self.least_step):
                self.too_fine = True
            left = min(left, outcome_at(hump.scale, hump.low_z))
            right = max(right, outcome_at(hump.scale, hump.high_z))
            broadest = max(broadest, widest * stretch(hump.scale, right))
        low = self.finest_width(left)
        self.draws_disagree = right - left > 2.5 * low or broadest > 2 * low

    cdef double step_from(self, double y, double direction) noexcept nogil:
        """The longest step that passes over no hump's features. Infinite past the horizon."""
        cdef Hump* hump
        cdef double z, next_z, z_away, step_in_z, shortest = INFINITY
        cdef bint leaving, within_horizon = False
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            z = z_of(hump.scale, y)
            z_away = max(hump.low_z - z, z - hump.high_z, 0)
            leaving = (z > hump.high_z) == (direction > 0) and z_away > 0
            step_in_z = max(hump.step_in_z, GROWTH * z_away)
            if hump.scale == LINEAR:
                within_horizon |= not leaving or (
                    z_away < HORIZON * max(hump.step_in_z, self.least_step)
                )
                shortest = min(shortest, step_in_z)
                continue
            if z_away < LOG_HORIZON:
                next_z = z + direction * step_in_z
            elif leaving:
                continue
            elif direction > 0:
                next_z = hump.low_z - LOG_HORIZON + 1
            else:
                next_z = hump.high_z + min(LOG_HORIZON - 1, 30 - hump.high_z)
            within_horizon = True
            shortest = min(shortest, fabs(outcome_at(hump.scale, next_z) - y))
        return max(shortest, self.least_step, 1e-15 * fabs(y)) if within_horizon else INFINITY

    cdef double finest_width(self, double y) noexcept nogil:
        """The width of the narrowest feature that any draw has, there or at y."""
        cdef Hump* hump
        cdef double units, finest = INFINITY
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            units = min(
                stretch(hump.scale, outcome_at(hump.scale, hump.low_z)),
                stretch(hump.scale, outcome_at(hump.scale, hump.high_z)),
            )
            if stretch(hump.scale, y) > 0:
                units = min(units, stretch(hump.scale, y))
            finest = min(finest, hump.narrowest_in_z * units)
        return finest

    cdef double middle(self) noexcept nogil:
        """The middle of the likeliest model's first hump."""
        cdef Hump* hump = self.humps
        return outcome_at(hump.scale, hump.low_z / 2 + hump.high_z / 2)
