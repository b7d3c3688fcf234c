"""Reads log-likelihoods, contiguous over the draws: a candidate's, and the training rows'.

A model's source is a table, a (T, m, G) array of any strides, or a family's bytecode.
"""

import numpy as np

from libc.math cimport INFINITY, ceil, floor, isnan
from libc.stdint cimport uintptr_t
from libc.string cimport memcpy

from cbma._native.simd cimport INSTRUCTION_WIDTH, PAD, current_ops
from cbma._native.team cimport Worker, run_team

cdef Strided describe(object array) except *:
    """The address and byte strides of an aligned float32 or float64 array, draws first."""
    if array.dtype not in (np.float32, np.float64) or not array.flags.aligned:
        raise TypeError(f"the kernel reads aligned float32 or float64, not {array.dtype}")
    strides = (*array.strides, 0)
    return Strided(
        <const char*><uintptr_t>array.ctypes.data,
        strides[0], strides[1], strides[2], array.itemsize == 4,
    )


cdef void gather_rows(
    const Ops* ops, const Strided* array, Py_ssize_t count, Py_ssize_t first, Py_ssize_t rows,
    double* out, Py_ssize_t padded,
) noexcept nogil:
    """Copies up to NEIGHBOURS consecutive rows of a (count, rows) array, draws contiguous."""
    cdef Py_ssize_t[NEIGHBOURS] offsets
    cdef Py_ssize_t j
    for j in range(NEIGHBOURS):
        offsets[j] = (first + j) * array.row
    ops.gather(array.data, array.draw, offsets, array.single, count, rows, out, padded)


cdef inline void fill(double* values, Py_ssize_t count, double value) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(count):
        values[t] = value


cdef class Reader(Arena):
    def __init__(self, sources, counts, paddings):
        cdef Source* source
        cdef int k, j
        self.ops = current_ops()
        self.keep_alive = sources
        self.models = len(sources)
        self.sources = <Source*>self.take(self.models * sizeof(Source))
        for k in range(self.models):
            source = &self.sources[k]
            source.count, source.padded = counts[k], paddings[k]
            source.is_table = isinstance(sources[k], np.ndarray)
            arrays = [sources[k]] if source.is_table else sources[k].arrays
            source.array_count = len(arrays)
            source.arrays = <Strided*>self.take(len(arrays) * sizeof(Strided))
            for j in range(source.array_count):
                if len(arrays[j]) != source.count:
                    raise ValueError("a source and its training table differ in their draws")
                source.arrays[j] = describe(arrays[j])
            source.held = self.doubles(len(arrays) * NEIGHBOURS * source.padded)
            source.held_first, source.held_count, source.held_columns = 0, 0, NULL
            for j in range(source.array_count * NEIGHBOURS):
                fill(
                    source.held + j * source.padded + source.count,
                    source.padded - source.count,
                    -INFINITY if source.is_table else 1,
                )
            if not source.is_table:
                self.add_bytecode(source, sources[k])

    cdef void add_bytecode(self, Source* source, object bytecode) except *:
        program = bytecode.program
        cdef const int[:, ::1] code = program.code
        cdef const int[::1] inputs = program.inputs, landmarks = program.landmarks
        cdef const double[::1] constant
        cdef Register* slot
        cdef int side
        cdef Py_ssize_t given, length
        cdef Py_ssize_t once = program.stage_sizes[0]
        source.code, source.inputs = &code[0, 0] + INSTRUCTION_WIDTH * once, &inputs[0]
        source.landmarks, source.landmark_count = &landmarks[0], len(landmarks)
        source.row_end = program.stage_sizes[1]
        source.landmark_end = source.row_end + program.stage_sizes[2]
        source.point_end = source.landmark_end + program.stage_sizes[3]
        source.result, source.log_total = program.results[0], program.log_total
        source.tail_starts[0] = source.point_end
        for side, register in enumerate(program.results[1:]):
            source.tail_starts[side + 1] = source.tail_starts[side] + program.stage_sizes[4 + side]
            source.tail_results[side] = register
        source.lowest, source.highest = bytecode.support
        source.whole_numbers = bytecode.whole_numbers
        source.class_arrays = sum([array.ndim == 3 for array in bytecode.arrays])
        source.prepared_row = -1
        source.registers = <Register*>self.take(len(program.per_draw) * sizeof(Register))
        for position, per_draw in enumerate(program.per_draw):
            slot = &source.registers[<int>position]
            slot.step = per_draw
            length = source.padded if per_draw else PAD
            slot.values = self.doubles(length)
            fill(slot.values + length - PAD, PAD, 1)
            if position in bytecode.constants:
                constant = bytecode.constants[position]
                given = min(length, constant.shape[0])
                memcpy(slot.values, &constant[0], given * sizeof(double))
                fill(slot.values + given, length - given, constant[given - 1])
        self.ops.run_bytecode(&code[0, 0], once, source.registers, source.padded, False)

    cdef void prepare(self, Source* source, Py_ssize_t row, Py_ssize_t rows_left) noexcept nogil:
        """Runs the part of a family's bytecode that depends on the row but not on y."""
        cdef Strided* logits = source.arrays
        cdef int j
        if source.is_table or source.prepared_row == row:
            return
        if not source.held_first <= row < source.held_first + source.held_count:
            source.held_first, source.held_count = row, min(NEIGHBOURS, rows_left)
            for j in range(source.class_arrays, source.array_count):
                gather_rows(
                    self.ops, &source.arrays[j], source.count, row, source.held_count,
                    source.held + j * NEIGHBOURS * source.padded, source.padded,
                )
        for j in range(source.array_count):
            source.registers[source.inputs[j]].values = (
                source.held + (j * NEIGHBOURS + row - source.held_first) * source.padded
            )
        if source.log_total >= 0:
            self.ops.log_totals(
                logits.data + row * logits.row, logits.draw, logits.point, logits.single,
                source.count, <Py_ssize_t>source.highest + 1,
                source.registers[source.log_total].values,
            )
        self.run(source, 0, source.row_end)
        source.prepared_row = row

    cdef void run(self, Source* source, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        self.ops.run_bytecode(
            source.code + INSTRUCTION_WIDTH * start, stop - start, source.registers, source.padded,
            False,
        )

    cdef const double* from_table(
        self, Source* source, const Py_ssize_t* columns, Py_ssize_t listed, Py_ssize_t points
    ) noexcept nogil:
        """The first of the listed columns. A few of the next are gathered with it, and kept
        until `held_count` is cleared."""
        cdef Strided* array = source.arrays
        cdef Py_ssize_t[NEIGHBOURS] offsets
        cdef Py_ssize_t j
        if source.held_count == 0 or columns - source.held_columns >= source.held_count:
            source.held_columns = columns
            # Contiguous draws share nothing with their neighbours.
            source.held_count = 1 if 0 <= array.draw <= 8 else min(NEIGHBOURS, listed)
            for j in range(source.held_count):
                offsets[j] = columns[j] // points * array.row + columns[j] % points * array.point
            self.ops.gather(
                array.data, array.draw, offsets, array.single, source.count, source.held_count,
                source.held, source.padded,
            )
        return source.held + (columns - source.held_columns) * source.padded

    cdef bint set_outcome(self, Source* source, double y) noexcept nogil:
        """Puts y, and its class's parameters, in their registers. False outside the support."""
        cdef Strided* array
        cdef Py_ssize_t offset
        cdef int j
        if not source.lowest <= y <= source.highest or (source.whole_numbers and y != floor(y)):
            return False
        for j in range(source.class_arrays):
            array = &source.arrays[j]
            offset = source.prepared_row * array.row + <Py_ssize_t>y * array.point
            self.ops.gather(
                array.data, array.draw, &offset, array.single, source.count, 1,
                source.registers[source.inputs[j]].values, 0,
            )
        fill(source.registers[0].values, self.ops.lanes, y)
        return True

    cdef const double* from_bytecode(self, Source* source, double y) noexcept nogil:
        """The log-likelihoods of y in the row last prepared."""
        cdef double* log_w = source.registers[source.result].values
        cdef Py_ssize_t computed = 0
        if self.set_outcome(source, y):
            self.run(source, source.landmark_end, source.point_end)
            computed = source.count
        fill(log_w + computed, source.padded - computed, -INFINITY)
        return log_w

    cdef const double* tail(self, Source* source, double y, bint upper) noexcept nogil:
        """P(Y >= y) or P(Y <= y) in the row last prepared. The padding is zero."""
        cdef double* tails = source.registers[source.tail_results[upper]].values
        if source.whole_numbers:
            y = ceil(y) if upper else floor(y)
        if self.set_outcome(source, y):
            self.run(source, source.tail_starts[upper], source.tail_starts[upper + 1])
        else:
            fill(tails, source.count, (y < source.lowest) == upper)
        fill(tails + source.count, source.padded - source.count, 0)
        return tails


cdef class TableWorker(Worker):
    """Turns a few neighbouring columns of training log-likelihoods into rows of the table."""

    cdef Strided array
    cdef Py_ssize_t count
    cdef const double[::1] log_root_weights, roots
    cdef const Py_ssize_t[::1] places
    cdef double[:, ::1] table, limits
    cdef double* log_w
    cdef double cap

    def __init__(self, loglik, log_root_weights, places, cap, table, limits):
        self.array, self.count = describe(loglik), len(loglik)
        self.log_root_weights, self.places = log_root_weights, places
        self.table, self.limits, self.cap, self.roots = table, limits, cap, np.exp(log_root_weights)
        self.log_w = self.doubles(NEIGHBOURS * len(log_root_weights))
        fill(self.log_w, NEIGHBOURS * len(log_root_weights), -INFINITY)

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t j, t, row, padded = self.log_root_weights.shape[0]
        cdef Py_ssize_t first = NEIGHBOURS * task
        cdef Py_ssize_t columns = min(NEIGHBOURS, self.places.shape[0] - first)
        cdef double* log_w
        cdef double peak
        gather_rows(self.ops, &self.array, self.count, first, columns, self.log_w, padded)
        for j in range(columns):
            log_w, row = self.log_w + j * padded, self.places[first + j]
            peak = self.ops.peak(log_w, &self.log_root_weights[0], padded)
            if isnan(peak):
                self.halt()
                return
            if self.cap:
                for t in range(self.count):
                    log_w[t] = min(-log_w[t], self.cap)
                peak = self.ops.peak(log_w, &self.log_root_weights[0], padded)
            self.limits[0, row] = peak
            self.ops.extremes(log_w, self.count, &self.limits[1, row], &self.limits[2, row])
            self.ops.weigh_exactly(
                log_w, &self.log_root_weights[0], padded, peak if peak > -INFINITY else 0,
                &self.table[row, 0],
            )
            self.limits[3, row] = self.ops.dot(&self.table[row, 0], &self.roots[0], padded)
            self.limits[4, row] = self.ops.dot(&self.table[row, 0], &self.table[row, 0], padded)


def tabulate(loglik, log_root_weights, places, cap, table, limits, int n_threads):
    """Exponentiate one model's training log-likelihoods. Returns False on NaN or +inf.

    Parameters
    ----------
    loglik : float32 or float64 (T, n), IN
    log_root_weights : float64 (padded,), IN
        log sqrt(v), and -inf past T.
    places : intp (n,), IN
        The row of `table` that each training row goes to.
    cap : float
        If not zero, L stands for the reciprocal of the likelihood, whose log is capped at this.
    table : float64 (n, padded), OUT
        sqrt(v) L over each row's maximum.
    limits : float64 (5, n), OUT
        The log of that maximum; each row's least and greatest log L; and its products with sqrt(v)
        and with itself.
    """
    cdef Py_ssize_t tasks = (len(places) - 1) // NEIGHBOURS + 1
    workers = [
        TableWorker(loglik, log_root_weights, places, cap, table, limits)
        for _ in range(min(n_threads, tasks))
    ]
    return run_team(workers, tasks)


def evaluate(bytecode, const double[:] y, double[:, ::1] values, int result=0):
    """Run a family's bytecode, to the same bits as the rank kernel will, so that ties stay ties.

    Parameters
    ----------
    bytecode : Bytecode for m rows, IN
    y : float64 (m,), IN
    values : float64 (m, T), OUT
    result : int
        0 for the log-likelihood, 1 for P(Y <= y), and 2 for P(Y >= y).
    """
    cdef Py_ssize_t row, rows = values.shape[0], count = values.shape[1]
    cdef const double* found
    cdef Reader reader = Reader([bytecode], [count], [(count + PAD - 1) // PAD * PAD])
    cdef Source* source = reader.sources
    with nogil:
        for row in range(rows):
            reader.prepare(source, row, rows - row)
            if result:
                found = reader.tail(source, y[row], result == 2)
            else:
                found = reader.from_bytecode(source, y[row])
            memcpy(&values[row, 0], found, count * sizeof(double))
