/* Sums over draws of the importance weights W_t = p(y | x, theta_t) of one candidate y. */

/* float32 sums move to float64 after this many terms, which is what CBMA_SINGLE_ERROR assumes. */
#define RUN 32

/* A column's shift is raised once a weight exceeds it by this power of two. */
#define HEADROOM 30.0f

#ifndef SWEEP_DRAWS
#define SWEEP_DRAWS 16
#endif
#ifndef SWEEP_AHEAD
#define SWEEP_AHEAD 256
#endif

INLINE void add_widened(double *to, vfloat x) {
    store(to, load(to) + low_half(x));
    store(to + DOUBLES, load(to + DOUBLES) + high_half(x));
}

INLINE vdouble load_input(const char *from, int half, int single) {
    return single ? load_widened((const float *)from + half * DOUBLES)
                  : load((const double *)from + half * DOUBLES);
}

/* Raises the shift of each column that outgrew it. Shifts are whole powers of two, so the sums
   so far are rescaled without rounding. */
INLINE void raise_shifts(vfloat top, vdouble low, vdouble high, int directions, double *moments,
                         ptrdiff_t stride) {
    for (int half = 0; half < 2; half++, moments += DOUBLES) {
        vdouble peaks = half ? high : low, old = load(moments + CBMA_SHIFT * stride);
        vdouble whole = (peaks + 0x1.8p52) - 0x1.8p52;
        vmask outgrown = less(splat(HEADROOM), half ? high_half(top) : low_half(top));
        vdouble shift = where(outgrown, whole, old);
        vdouble drop = old - shift;
        vdouble power = (vdouble)((vbits)(drop + (0x1.8p52 + 1023)) << 52);
        vdouble factor = where(less(drop, splat(-200)), splat(0), power);
        store(moments + CBMA_SHIFT * stride, shift);
        for (int row = CBMA_SQUARE; row < CBMA_PROJECTION + directions; row++) {
            double *sums = moments + row * stride;
            store(sums, load(sums) * (row < CBMA_FIRST ? factor * factor : factor));
        }
    }
}

/* Adds draws [start, start + count) of FLOATS neighbouring columns to their moments. */
INLINE void sweep_strip(const cbma_draws *draws, const char *data, ptrdiff_t draw_stride,
                        ptrdiff_t ahead, int single, int weighted, ptrdiff_t start,
                        ptrdiff_t count, int directions, double *moments, ptrdiff_t stride) {
    const float *basis = draws->basis + start;
    const double *half_log = draws->half_log + start;
    vfloat weights[SWEEP_DRAWS], square, spread, first;
    for (int raised = 0;; raised = 1) {
        vdouble shift_low = load(moments + CBMA_SHIFT * stride);
        vdouble shift_high = load(moments + CBMA_SHIFT * stride + DOUBLES);
        vfloat top = splat_floats(0);
        square = spread = first = top;
        for (ptrdiff_t t = 0; t < count; t++) {
            const char *row = data + t * draw_stride;
            __builtin_prefetch(row + ahead, 0, 2);
            if (VECTOR_BYTES == 64 && !single) __builtin_prefetch(row + ahead + 64, 0, 2);
            vdouble low = load_input(row, 0, single), high = load_input(row, 1, single);
            if (weighted) low += half_log[t], high += half_log[t];
            vfloat power = narrow(low * LOG2_E - shift_low, high * LOG2_E - shift_high);
            top = larger_floats(power, top);
            vfloat weight = weights[t] = exp2_floats(power);
            square += weight * weight;
            first += weight * basis[t];
            if (weighted) spread += (weight * basis[t]) * (weight * basis[t]);
        }
        if (raised || !any_above(top, HEADROOM)) {
            /* Past 2^52 no shift is whole; poisoning the sum sends the column to float64. */
            if (raised)
                for (int lane = 0; lane < FLOATS; lane++)
                    if (top[lane] > HEADROOM) square[lane] = NAN;
            break;
        }
        vdouble low = splat(-INFINITY), high = low;
        for (ptrdiff_t t = 0; t < count; t++) {
            double extra = weighted ? half_log[t] : 0;
            low = larger(load_input(data + t * draw_stride, 0, single) + extra, low);
            high = larger(load_input(data + t * draw_stride, 1, single) + extra, high);
        }
        raise_shifts(top, low * LOG2_E, high * LOG2_E, directions, moments, stride);
    }
    add_widened(moments + CBMA_SQUARE * stride, square);
    add_widened(moments + CBMA_FIRST * stride, first);
    if (weighted) add_widened(moments + CBMA_SPREAD * stride, spread);

    for (int group = 0; group < directions; group += CBMA_DIRECTION_GROUP) {
        vfloat sums[CBMA_DIRECTION_GROUP] = {0};
        const float *rows = basis + (1 + group) * draws->padded;
        for (ptrdiff_t t = 0; t < count; t++)
            UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
                sums[j] += weights[t] * rows[j * draws->padded + t];
        UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
            add_widened(moments + (CBMA_PROJECTION + group + j) * stride, sums[j]);
    }
}

INLINE void sweep_as(const cbma_draws *draws, const char *data, ptrdiff_t draw_stride, int single,
                     int weighted, ptrdiff_t columns, int directions, double *moments,
                     ptrdiff_t stride) {
    const ptrdiff_t item = single ? 4 : 8, whole = columns / FLOATS * FLOATS;
    for (ptrdiff_t start = 0; start < draws->count; start += SWEEP_DRAWS) {
        ptrdiff_t count = fewer(SWEEP_DRAWS, draws->count - start);
        const char *block = data + start * draw_stride;
        /* The last few columns go through a padded copy, so every column gets the same sums. */
        char remainder[SWEEP_DRAWS][FLOATS * 8];
        if (whole < columns) {
            memset(remainder, 0, sizeof remainder);
            for (ptrdiff_t t = 0; t < count; t++)
                memcpy(remainder[t], block + t * draw_stride + whole * item,
                       (columns - whole) * item);
        }
        for (ptrdiff_t column = 0; column < columns; column += FLOATS) {
            int direct = column < whole;
            /* Near the end of these draws, fetch the start of the next ones instead. */
            ptrdiff_t ahead = column * item + SWEEP_AHEAD < columns * item
                                  ? SWEEP_AHEAD
                                  : SWEEP_AHEAD - whole * item + SWEEP_DRAWS * draw_stride;
            sweep_strip(draws, direct ? block + column * item : remainder[0],
                        direct ? draw_stride : FLOATS * 8, direct ? ahead : 0, single, weighted,
                        start, count, directions, moments + column, stride);
        }
    }
}

/* The float32 moments of `columns` neighbouring columns of a (T, columns) array, in one pass.
   `moments` is (CBMA_PROJECTION + directions, stride). Bad input leaves a sum that is not finite. */
static void sweep(const cbma_draws *draws, const char *data, ptrdiff_t draw_stride, int single,
                  ptrdiff_t columns, int directions, double *moments, ptrdiff_t stride) {
    ptrdiff_t padded = (columns + FLOATS - 1) / FLOATS * FLOATS;
    for (int row = 0; row < CBMA_PROJECTION + directions; row++)
        for (ptrdiff_t column = 0; column < padded; column++)
            moments[row * stride + column] = row == CBMA_SHIFT ? CBMA_LOG_ZERO * LOG2_E : 0;
#define SWEEP(single, weighted) \
    sweep_as(draws, data, draw_stride, single, weighted, columns, directions, moments, stride)
    if (draws->weighted) single ? SWEEP(1, 1) : SWEEP(0, 1);
    else single ? SWEEP(1, 0) : SWEEP(0, 0);
#undef SWEEP
    for (ptrdiff_t column = 0; column < columns; column++) {
        double *shift = moments + CBMA_SHIFT * stride + column;
        *shift = *shift <= CBMA_LOG_ZERO * LOG2_E ? -INFINITY : *shift * LN_2;
        if (!draws->weighted)
            moments[CBMA_SPREAD * stride + column] =
                moments[CBMA_SQUARE * stride + column] / draws->count;
    }
}

INLINE void gather_as(const char *data, ptrdiff_t draw_stride, ptrdiff_t column_stride, int single,
                      ptrdiff_t count, int columns, double *out, ptrdiff_t out_stride) {
    const ptrdiff_t ahead = 24 * draw_stride;
    for (ptrdiff_t t = 0; t < count; t++, data += draw_stride) {
        __builtin_prefetch(data + ahead, 0, 2);
        if (columns > 1) __builtin_prefetch(data + ahead + (columns - 1) * column_stride, 0, 2);
        for (int j = 0; j < columns; j++) {
            const char *cell = data + j * column_stride;
            out[j * out_stride + t] = single ? *(const float *)cell : *(const double *)cell;
        }
    }
}

/* Copies `columns` columns of a strided (count, columns) array into the rows of `out`. */
static void gather(const char *data, ptrdiff_t draw_stride, ptrdiff_t column_stride, int single,
                   ptrdiff_t count, int columns, double *out, ptrdiff_t out_stride) {
    if (draw_stride == (single ? 4 : 8)) {
        for (int j = 0; j < columns; j++, data += column_stride, out += out_stride)
            if (single) for (ptrdiff_t t = 0; t < count; t++) out[t] = ((const float *)data)[t];
            else memcpy(out, data, count * 8);
        return;
    }
#define GATHER(single, columns) \
    gather_as(data, draw_stride, column_stride, single, count, columns, out, out_stride)
    if (columns == 1) single ? GATHER(1, 1) : GATHER(0, 1);
    else if (columns == 8) single ? GATHER(1, 8) : GATHER(0, 8);
    else single ? GATHER(1, columns) : GATHER(0, columns);
#undef GATHER
}

/* The least and greatest of `count` values, ignoring NaN. */
static void extremes(const double *values, ptrdiff_t count, double *least, double *greatest) {
    vdouble low = splat(INFINITY), high = -low;
    ptrdiff_t t = 0;
    for (; t + 2 * DOUBLES <= count; t += 2 * DOUBLES) {
        vdouble a = load(values + t), b = load(values + t + DOUBLES);
        low = smaller(a, smaller(b, low));
        high = larger(a, larger(b, high));
    }
    for (; t < count; t++) {
        low = smaller(splat(values[t]), low);
        high = larger(splat(values[t]), high);
    }
    *least = -highest(-low);
    *greatest = highest(high);
}

/* The greatest log_w + extra (extra may be NULL), or NaN if any log_w is NaN or +inf. */
static double peak(const double *log_w, const double *extra, ptrdiff_t padded) {
    vdouble top[2] = {splat(-INFINITY), splat(-INFINITY)};
    vmask legal = less(splat(0), splat(1));
    for (ptrdiff_t t = 0; t < padded; t += 2 * DOUBLES)
        UNROLL for (int half = 0; half < 2; half++) {
            vdouble x = load(log_w + t + half * DOUBLES);
            legal &= less(x, splat(INFINITY));
            top[half] = larger(extra ? x + load(extra + t + half * DOUBLES) : x, top[half]);
        }
    double best = highest(larger(top[0], top[1]));
    return !all_lanes(legal) ? NAN : best <= CBMA_LOG_ZERO ? -INFINITY : best;
}

INLINE void weigh_as(const cbma_draws *draws, int weighted, const double *log_w, double shift,
                     float *weights, double *moments, ptrdiff_t stride) {
    vdouble squares = {0}, spreads = {0}, firsts = {0};
    const double *half_log = draws->half_log;
    const float *basis = draws->basis;
    const ptrdiff_t padded = draws->padded;
    for (ptrdiff_t start = 0; start < padded; start += RUN * FLOATS) {
        vfloat square = {0}, spread = {0}, first = {0};
        for (ptrdiff_t t = start; t < fewer(padded, start + RUN * FLOATS); t += FLOATS) {
            vdouble low = load(log_w + t), high = load(log_w + t + DOUBLES);
            if (weighted) low += load(half_log + t), high += load(half_log + t + DOUBLES);
            vfloat weight = exp2_floats(narrow(low - shift, high - shift) * (float)LOG2_E);
            store_floats(weights + t, weight);
            square += weight * weight;
            if (weighted) weight *= load_floats(basis + t), spread += weight * weight;
            first += weight;
        }
        squares += low_half(square) + high_half(square);
        spreads += low_half(spread) + high_half(spread);
        firsts += low_half(first) + high_half(first);
    }
    moments[CBMA_SHIFT * stride] = shift;
    moments[CBMA_SQUARE * stride] = total(squares);
    moments[CBMA_SPREAD * stride] = weighted ? total(spreads) : total(squares) / draws->count;
    moments[CBMA_FIRST * stride] = total(firsts) / (weighted ? 1 : draws->root_norm);
}

/* The float32 weights R and their moments, for one column whose finite peak is `shift`. */
static void weigh(const cbma_draws *draws, const double *log_w, double shift, float *weights,
                  double *moments, ptrdiff_t stride) {
    if (draws->weighted) weigh_as(draws, 1, log_w, shift, weights, moments, stride);
    else weigh_as(draws, 0, log_w, shift, weights, moments, stride);
}

/* Adds the projections of `weights` to the moments that `weigh` began. */
static void project(const cbma_draws *draws, const float *weights, double *moments,
                    ptrdiff_t stride) {
    const ptrdiff_t padded = draws->padded;
    for (int group = 0; group < draws->directions; group += CBMA_DIRECTION_GROUP) {
        const float *rows = draws->basis + (1 + group) * padded;
        vdouble totals[CBMA_DIRECTION_GROUP] = {0};
        for (ptrdiff_t start = 0; start < padded; start += RUN * FLOATS) {
            vfloat sums[CBMA_DIRECTION_GROUP] = {0};
            for (ptrdiff_t t = start; t < fewer(padded, start + RUN * FLOATS); t += FLOATS) {
                vfloat weight = load_floats(weights + t);
                UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
                    sums[j] += weight * load_floats(rows + j * padded + t);
            }
            UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
                totals[j] += low_half(sums[j]) + high_half(sums[j]);
        }
        UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
            moments[(CBMA_PROJECTION + group + j) * stride] = total(totals[j]);
    }
}

/* exp(log_w + extra - shift) in float64, in the code that ops.h describes. extra may be NULL. */
static void weigh_exactly(const double *log_w, const double *extra, ptrdiff_t padded, double shift,
                          double *out) {
    for (ptrdiff_t t = 0; t < padded; t += DOUBLES) {
        vdouble x = (extra ? load(log_w + t) + load(extra + t) : load(log_w + t)) - shift;
        vdouble weight = exp_within(x, CBMA_DEEP_LOG, 1);
        vmask deep = less(x, splat(CBMA_DEEP_LOG));
        if (lane_bits(deep)) {
            vdouble code = where(less(x, splat(-1e100)), splat(0), x * CBMA_DEEP_CODE);
            weight = where(deep, code, weight);
        }
        store(out + t, weight);
    }
}
