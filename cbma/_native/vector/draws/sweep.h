/* The moments of many neighbouring columns of a (T, columns) array, in one pass over its memory. */

/* A column's shift is raised once a weight exceeds it by this power of two. */
#define HEADROOM 30.0f

/* Draws are read this many side by side, each prefetched this many bytes ahead. */
#define SWEEP_DRAWS 16
#define SWEEP_AHEAD 256

/* Draws whose exp is computed together: one alone would leave the processor waiting on latency. */
#define ABREAST 2

/* SWEEP_DRAWS draws' constants. Past the last draw, the basis is zero. */
typedef struct {
    double log_root_weights[SWEEP_DRAWS];
    float basis[SWEEP_DRAWS][1 + CBMA_MOST_DIRECTIONS];
} sweep_block;

/* A block's sums and this many blocks' totals are float32, within CBMA_SINGLE_ERROR's 32 terms. */
#define SWEEP_RUN (RUN - SWEEP_DRAWS)

/* A strip's `running` values are its float64 shifts, then a float32 vector for each other moment.
   Held together they are one stream for the prefetcher, where `moments` is one stream a row. */
#define RUNNING(row) (((row) + 1) * FLOATS)

INLINE void add_floats(float *to, vfloat x) { store_floats(to, load_floats(to) + x); }

INLINE void flush_running(float *running, int directions, double *moments, ptrdiff_t stride) {
    for (int row = CBMA_SQUARE; row < CBMA_PROJECTION + directions; row++) {
        double *sums = moments + row * stride;
        const float *recent = running + RUNNING(row);
        store(sums, load(sums) + load_widened(recent));
        store(sums + DOUBLES, load(sums + DOUBLES) + load_widened(recent + DOUBLES));
        store_floats(running + RUNNING(row), splat_floats(0));
    }
}

INLINE vdouble load_input(const char *from, int half, int single) {
    return single ? load_widened((const float *)from + half * DOUBLES)
                  : load((const double *)from + half * DOUBLES);
}

/* Raises the shift of each column that outgrew it. Shifts are whole powers of two, so the sums
   so far are rescaled without rounding. */
static void raise_shifts(const sweep_block *block, const char *data, ptrdiff_t draw_stride,
                         int single, vfloat top, int directions, float *running, double *moments,
                         ptrdiff_t stride) {
    flush_running(running, directions, moments, stride);
    for (int half = 0; half < 2; half++, moments += DOUBLES) {
        vdouble peaks = splat(-INFINITY), old = load(moments + CBMA_SHIFT * stride);
        for (int t = 0; t < SWEEP_DRAWS; t++)
            peaks = larger(load_input(data + t * draw_stride, half, single) +
                           block->log_root_weights[t], peaks);
        vmask outgrown = less(splat(HEADROOM), half ? high_half(top) : low_half(top));
        vdouble shift = where(outgrown, (peaks * LOG2_E + 0x1.8p52) - 0x1.8p52, old);
        vdouble drop = old - shift;
        vdouble power = (vdouble)((vbits)(drop + (0x1.8p52 + 1023)) << 52);
        vdouble factor = where(less(drop, splat(-200)), splat(0), power);
        store(moments + CBMA_SHIFT * stride, shift);
        store((double *)running + half * DOUBLES, shift);
        for (int row = CBMA_SQUARE; row < CBMA_PROJECTION + directions; row++) {
            double *sums = moments + row * stride;
            store(sums, load(sums) * (row < CBMA_FIRST ? factor * factor : factor));
        }
    }
}

/* `upcoming` is where to prefetch for each draw, or NULL. */
INLINE void add_projections(const sweep_block *block, const vfloat *weights, int directions,
                            const char *upcoming, ptrdiff_t draw_stride, float *running) {
    for (int group = 0; group < directions; group += CBMA_DIRECTION_GROUP) {
        vfloat sums[CBMA_DIRECTION_GROUP] = {0};
        UNROLL for (int t = 0; t < SWEEP_DRAWS; t++) {
            if (upcoming) __builtin_prefetch(upcoming + t * draw_stride);
            UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
                sums[j] += weights[t] * block->basis[t][1 + group + j];
        }
        UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
            add_floats(running + RUNNING(CBMA_PROJECTION + group + j), sums[j]);
    }
}

INLINE void fill_block(const cbma_draws *draws, ptrdiff_t start, ptrdiff_t count, int directions,
                       sweep_block *block) {
    for (ptrdiff_t t = 0; t < SWEEP_DRAWS; t++) {
        block->log_root_weights[t] = t < count ? draws->log_root_weights[start + t] : 0;
        for (int j = 0; j <= directions; j++)
            block->basis[t][j] = draws->basis[j * draws->padded + start + t];
    }
}

/* Adds one block of draws to the moments of FLOATS columns. */
INLINE void sweep_strip(const sweep_block *block, const char *data, ptrdiff_t draw_stride,
                        ptrdiff_t ahead, int single, int weighted, int directions, float *running,
                        double *moments, ptrdiff_t stride) {
    vfloat weights[SWEEP_DRAWS], square, spread, first;
    for (int raised = 0;; raised = 1) {
        vdouble shift_low = load((double *)running);
        vdouble shift_high = load((double *)running + DOUBLES);
        vfloat top = splat_floats(0);
        square = spread = first = top;
        const char *row = data;
        for (int t = 0; t < SWEEP_DRAWS; t += ABREAST) {
            vfloat *powers = weights + t;
            UNROLL for (int j = 0; j < ABREAST; j++, row += draw_stride) {
                vdouble low = load_input(row, 0, single), high = load_input(row, 1, single);
                if (weighted)
                    low += block->log_root_weights[t + j], high += block->log_root_weights[t + j];
                powers[j] = to_floats(low * LOG2_E - shift_low, high * LOG2_E - shift_high);
                top = larger_floats(powers[j], top);
            }
        }
        if (__builtin_expect(!lanes_above(top, HEADROOM), 1)) break;
        if (raised) {
            /* Past 2^52 no shift is whole; poisoning the sum sends the column to float64. */
            for (int lane = 0; lane < FLOATS; lane++)
                if (top[lane] > HEADROOM) moments[CBMA_SQUARE * stride + lane] = NAN;
            break;
        }
        raise_shifts(block, data, draw_stride, single, top, directions, running, moments, stride);
    }
    /* Prefetches are spread through the arithmetic: in a burst they would stall it. */
    const int two_lines = VECTOR_BYTES == 64 && !single;
    for (int t = 0; t < SWEEP_DRAWS; t += ABREAST) {
        exp2_abreast(weights + t, ABREAST);
        UNROLL for (int j = t; j < t + ABREAST; j++) {
            __builtin_prefetch(data + j * draw_stride + ahead);
            if (two_lines && !directions) __builtin_prefetch(data + j * draw_stride + ahead + 64);
            vfloat along = weights[j] * block->basis[j][0];
            square += weights[j] * weights[j];
            first += along;
            if (weighted) spread += along * along;
        }
    }
    add_floats(running + RUNNING(CBMA_SQUARE), square);
    add_floats(running + RUNNING(CBMA_FIRST), first);
    if (weighted) add_floats(running + RUNNING(CBMA_SPREAD), spread);
    add_projections(block, weights, directions, two_lines ? data + ahead + 64 : NULL, draw_stride,
                    running);
}

/* Copies part of a strip into a whole one, in float64, with a likelihood of zero elsewhere. */
static void pad_strip(const char *data, ptrdiff_t draw_stride, int single, ptrdiff_t count,
                      ptrdiff_t columns, double padded[SWEEP_DRAWS][FLOATS]) {
    for (ptrdiff_t t = 0; t < SWEEP_DRAWS; t++, data += draw_stride)
        for (ptrdiff_t j = 0; j < FLOATS; j++)
            padded[t][j] = t >= count || j >= columns ? -INFINITY
                           : single                   ? ((const float *)data)[j]
                                                      : ((const double *)data)[j];
}

INLINE void sweep_as(const cbma_draws *draws, const char *data, ptrdiff_t draw_stride, int single,
                     int weighted, ptrdiff_t columns, int directions, float *running,
                     double *moments, ptrdiff_t stride) {
    const ptrdiff_t item = single ? 4 : 8, a_column = 1 + CBMA_PROJECTION + directions;
    for (ptrdiff_t start = 0; start < draws->count; start += SWEEP_DRAWS) {
        const ptrdiff_t count = fewer(SWEEP_DRAWS, draws->count - start);
        const ptrdiff_t whole = count == SWEEP_DRAWS ? columns / FLOATS * FLOATS : 0;
        const char *rows = data + start * draw_stride;
        sweep_block block;
        fill_block(draws, start, count, directions, &block);
        for (ptrdiff_t column = 0; column < whole; column += FLOATS) {
            /* Near the end of these draws, fetch the start of the next ones instead. */
            ptrdiff_t ahead = SWEEP_AHEAD;
            if (column * item + ahead >= whole * item)
                ahead += SWEEP_DRAWS * draw_stride - whole * item;
            sweep_strip(&block, rows + column * item, draw_stride, ahead, single, weighted,
                        directions, running + column * a_column, moments + column, stride);
        }
        for (ptrdiff_t column = whole; column < columns; column += FLOATS) {
            double padded[SWEEP_DRAWS][FLOATS];
            pad_strip(rows + column * item, draw_stride, single, count, columns - column, padded);
            sweep_strip(&block, (const char *)padded, sizeof padded[0], 0, 0, weighted, directions,
                        running + column * a_column, moments + column, stride);
        }
        if ((start / SWEEP_DRAWS + 1) % SWEEP_RUN == 0 || start + count == draws->count)
            for (ptrdiff_t column = 0; column < columns; column += FLOATS)
                flush_running(running + column * a_column, directions, moments + column, stride);
    }
}

/* Fills `moments`, (CBMA_PROJECTION + directions, stride), in float32 arithmetic. A column's
   sums do not depend on its neighbours. NaN or +inf leaves a CBMA_SQUARE that is not finite.
   `running` is scratch space, of one row more than `moments`. */
static void sweep(const cbma_draws *draws, const char *data, ptrdiff_t draw_stride, int single,
                  ptrdiff_t columns, int directions, float *running, double *moments,
                  ptrdiff_t stride) {
    const ptrdiff_t a_column = 1 + CBMA_PROJECTION + directions;
    ptrdiff_t padded = (columns + FLOATS - 1) / FLOATS * FLOATS;
    for (int row = 0; row < CBMA_PROJECTION + directions; row++)
        for (ptrdiff_t column = 0; column < padded; column++)
            moments[row * stride + column] = row == CBMA_SHIFT ? CBMA_LOG_ZERO * LOG2_E : 0;
    memset(running, 0, padded * a_column * sizeof(float));
    for (ptrdiff_t column = 0; column < padded; column += FLOATS)
        memcpy(running + column * a_column, moments + CBMA_SHIFT * stride, FLOATS * sizeof(double));
#define SWEEP(single, weighted)                                                                 \
    sweep_as(draws, data, draw_stride, single, weighted, columns, directions, running, moments, \
             stride)
    if (draws->weighted) single ? SWEEP(1, 1) : SWEEP(0, 1);
    else single ? SWEEP(1, 0) : SWEEP(0, 0);
#undef SWEEP
    for (ptrdiff_t column = 0; column < columns; column++) {
        double *shift = moments + CBMA_SHIFT * stride + column;
        if (*shift > 0x1p52) moments[CBMA_SQUARE * stride + column] = NAN;
        *shift = *shift <= CBMA_LOG_ZERO * LOG2_E ? -INFINITY : *shift * LN_2;
        if (!draws->weighted)
            moments[CBMA_SPREAD * stride + column] =
                moments[CBMA_SQUARE * stride + column] / draws->count;
    }
}
