"""Takes a block of new rows through the draws, a tile at a time, and sums what the pass needs."""

from libc.math cimport INFINITY, M_LOG2E, exp, sqrt
from libc.string cimport memcpy, memset

from cbma._draws_engine.reader cimport Source
from cbma._native.simd cimport (
    INSTRUCTION_WIDTH,
    LOG_STUDENT,
    OPERANDS,
    OPERATION,
    PROJECTION,
    Draws,
)

from cbma._draws_engine.training import TYPICAL_DRAWS

cdef Py_ssize_t TYPICAL = TYPICAL_DRAWS, CELLS = TILE_DRAWS * STRIP
cdef Py_ssize_t MOMENTS = PROJECTION * CANDIDATES * STRIP
# In standard deviations. One normal draw in ten billion lies further out.
cdef double STRAY = 6.5


cdef class Tiles(TailScreen):
    def __init__(self, comparison, bytecodes, question):
        cdef const int[::1] carried
        cdef const Py_ssize_t[::1] typical
        cdef Family* family
        cdef Source* source
        cdef int k, j, total = 0
        super().__init__(comparison, bytecodes, question)
        self.families = <Family*>self.take(self.models * sizeof(Family))
        for k in range(self.models):
            program, source = bytecodes[k].program, &self.reader.sources[k]
            family, carried = &self.families[k], program.carried
            typical = comparison.models[k].typical_draws
            family[0] = Family(
                <Register*>self.take(len(program.per_draw) * sizeof(Register)),
                &carried[0], len(carried) - 1, total, NULL, &typical[0],
            )
            total += source.landmark_count
            for j in range(len(program.per_draw)):
                family.registers[j] = source.registers[j]
                if source.registers[j].step:
                    family.registers[j].values = self.doubles(CELLS)
                else:
                    # What was computed once has filled only one vector.
                    family.registers[j].values = self.doubles(STRIP)
                    for lane in range(STRIP):
                        family.registers[j].values[<int>lane] = source.registers[j].values[0]
            if program.is_curve:
                family.curve = source.code + INSTRUCTION_WIDTH * (source.point_end - 1)
        inputs = max([len(bytecode.arrays) for bytecode in bytecodes])
        for j in range(STRIPS):
            self.strips[j].moments = <float*>self.take(self.models * MOMENTS * sizeof(float))
            self.strips[j].landmarks = <Spread*>self.take(total * sizeof(Spread))
            self.strips[j].inputs = <Spread*>self.take(inputs * sizeof(Spread))
        self.powers = <float*>self.take(CANDIDATES * CELLS * sizeof(float))

    cdef void set_columns(self, rows, entries) except *:
        cdef Py_ssize_t c, padded = (len(rows) + 3) // 4 * 4
        cdef Column* column
        cdef int k
        self.column_count = len(rows)
        self.columns = <Column*>self.take(padded * sizeof(Column))
        self.factors = self.doubles(padded)
        self.panel = <float*>self.take(padded * TILE_DRAWS * sizeof(float))
        memset(self.panel, 0, padded * TILE_DRAWS * sizeof(float))
        for k in range(STRIPS):
            self.strips[k].products = <float*>self.take(padded * CANDIDATES * STRIP * sizeof(float))
        for c in range(self.column_count):
            column = &self.columns[c]
            column[0] = Column(rows[c], entries[c], -INFINITY)
            for k in range(self.models):
                column.log_unit = max(
                    column.log_unit, self.draws[k].log_prob + self.draws[k].row_log[column.row]
                )

    cdef void open_tile(self, int k, Py_ssize_t start, Sweep sweep) noexcept nogil:
        """Reads what is the same for every new row. The last tile repeats a draw, at no weight."""
        cdef Family* family = &self.families[k]
        cdef const Register* by_draw = self.reader.sources[k].registers
        cdef const Draws* draws = &self.draws[k]
        cdef const double* values
        cdef double* cells
        cdef double value
        cdef Column column
        cdef Py_ssize_t t, c, j
        for t in range(TILE_DRAWS):
            if sweep == ALL_DRAWS:
                self.tile_draws[t] = min(start + t, draws.count - 1)
                self.roots[t] = draws.basis[start + t]
                self.curve.heights[t] = draws.log_root_weights[start + t] * M_LOG2E
            else:
                self.tile_draws[t] = family.typical[start + t]
                self.roots[t], self.curve.heights[t] = 1 / sqrt(TYPICAL), 0
        if sweep == LANDMARKS or family.curve == NULL or self.wants_tails:
            for c in range(family.carried_count):
                values = by_draw[family.carried[c]].values
                cells = family.registers[family.carried[c]].values
                for t in range(TILE_DRAWS):
                    value = values[self.tile_draws[t]]
                    for j in range(STRIP):
                        cells[t * STRIP + j] = value
        if family.curve != NULL:
            self.curve.is_student = family.curve[OPERATION] == LOG_STUDENT
            self.curve.unit = by_draw[family.curve[OPERANDS + 2]].values[0]
            self.curve.top = by_draw[family.curve[OPERANDS + 3]].values[0]
            value = (1 if self.curve.is_student else sqrt(M_LOG2E)) / self.curve.unit
            for t in range(TILE_DRAWS):
                j = self.tile_draws[t]
                self.curve.slopes[t] = by_draw[family.curve[OPERANDS + 2]].values[j] * value
                self.curve.heights[t] += M_LOG2E * (
                    by_draw[family.curve[OPERANDS + 3]].values[j] - self.curve.top
                )
                if self.curve.is_student:
                    self.curve.powers[t] = by_draw[family.curve[OPERANDS + 4]].values[j]
        for c in range(self.column_count):
            column, values = self.columns[c], NULL
            if column.entry >= 0:
                values = self.tails[k].values + column.entry * draws.padded + start
            self.ops.load_column(
                draws.table + column.row * draws.padded + start, values,
                self.factors[c], self.panel + c * TILE_DRAWS,
            )

    cdef void run_tile(self, int k, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        self.ops.run_bytecode(
            self.reader.sources[k].code + INSTRUCTION_WIDTH * start, stop - start,
            self.families[k].registers, CELLS, True,
        )

    cdef void add_strip(self, int k, Strip* strip, Py_ssize_t count, Sweep sweep) noexcept nogil:
        """After the instructions that depend on the row alone. `count` draws are real."""
        cdef Source* source = &self.reader.sources[k]
        cdef Family* family = &self.families[k]
        cdef Register* registers = family.registers
        cdef const double* tails
        cdef double[STRIP] sums
        cdef double weight
        cdef Py_ssize_t t, j
        cdef int q, upper
        if family.curve != NULL:
            self.ops.curve_powers(
                &self.curve, registers[source.inputs[0]].values, strip.y[0], strip.shifts,
                self.powers,
            )
        for q in range(CANDIDATES):
            memcpy(registers[0].values, strip.y[q], STRIP * sizeof(double))
            if family.curve == NULL:
                self.run_tile(k, source.landmark_end, source.point_end)
                self.ops.log_powers(
                    registers[source.result].values, self.curve.heights, strip.shifts,
                    self.powers + q * CELLS,
                )
            upper = q // 2
            if self.wants_tails and self.sides[upper] and (sweep == THINNED or q % 2):
                self.run_tile(k, source.tail_starts[upper], source.tail_starts[upper + 1])
                tails = registers[source.tail_results[upper]].values
                memcpy(sums, strip.tails[q], sizeof(sums))
                for t in range(count):
                    weight = self.probabilities[k] * self.roots[t] * self.roots[t]
                    for j in range(STRIP):
                        sums[j] += weight * tails[t * STRIP + j]
                memcpy(strip.tails[q], sums, sizeof(sums))
        self.ops.add_tile(
            self.powers, self.roots, sweep == ALL_DRAWS and self.draws[k].weighted, self.panel,
            self.column_count, self.next_cells if source.array_count else NULL,
            source.arrays[max(source.array_count - 1, 0)].draw, strip.moments + k * MOMENTS,
            strip.products,
        )

    cdef void sweep(self, Sweep sweep) noexcept nogil:
        cdef Source* source
        cdef Family* family
        cdef Strip* strip
        cdef Register held
        cdef Py_ssize_t start, count, total, c
        cdef int k, s, j
        cdef bint is_early
        for s in range(self.strip_count):
            strip = &self.strips[s]
            memset(strip.moments, 0, self.models * MOMENTS * sizeof(float))
            memset(strip.tails, 0, sizeof(strip.tails))
            memset(strip.has_stray, 0, sizeof(strip.has_stray))
            if self.column_count:
                c = (self.column_count + 3) // 4 * 4
                memset(strip.products, 0, c * CANDIDATES * STRIP * sizeof(float))
        for k in range(self.models):
            source, family = &self.reader.sources[k], &self.families[k]
            start, total = 0, source.count if sweep == ALL_DRAWS else TYPICAL
            for c in range(self.column_count):
                self.factors[c] = exp(
                    self.draws[k].log_prob + self.draws[k].row_log[self.columns[c].row]
                    - self.columns[c].log_unit
                )
            while start < total and not self.halted():
                self.open_tile(k, start, sweep)
                count = min(<Py_ssize_t>TILE_DRAWS, total - start)
                for s in range(self.strip_count):
                    strip = &self.strips[s]
                    for j in range(source.array_count):
                        held = family.registers[source.inputs[j]]
                        # The products prefetch the last array's next tile, in their own time.
                        is_early = j + 1 < source.array_count or not self.column_count
                        self.next_cells = self.ops.load_tile(
                            &source.arrays[j], self.tile_draws, strip.rows,
                            sweep == ALL_DRAWS and is_early, held.values,
                        )
                        if sweep == ALL_DRAWS:
                            self.ops.add_spread(held, count, start == 0, &strip.inputs[j])
                    self.run_tile(k, 0, source.row_end)
                    if sweep != LANDMARKS:
                        self.add_strip(k, strip, count, sweep)
                        continue
                    self.run_tile(k, source.row_end, source.landmark_end)
                    for j in range(source.landmark_count):
                        self.ops.add_spread(
                            family.registers[source.landmarks[j]], count, start == 0,
                            &strip.landmarks[family.first_landmark + j],
                        )
                start += TILE_DRAWS
            for s in range(self.strip_count if sweep == ALL_DRAWS else 0):
                for j in range(source.array_count):
                    for c in range(STRIP):
                        self.strips[s].has_stray[c] |= not is_compact(
                            summary(&self.strips[s].inputs[j], c, total)
                        )


cdef inline bint is_compact(Summary draws) noexcept nogil:
    return max(draws.high - draws.mean, draws.mean - draws.low) <= STRAY * draws.deviation
