/* The moments of every class of many neighbouring new rows, in one pass over a family's parameters.
   Lanes run across the rows. A class's probability is its weight, so no logarithm is taken. */

/* Weights are raised to 2^LEAST_POWER. Under this root mean square, that would show. */
#define LEAST_TYPICAL_WEIGHT 0x1p-20

/* One draw and class of up to FLOATS rows. Lanes past `rows` repeat the last. */
INLINE void load_rows(const cbma_strided *array, ptrdiff_t draw, ptrdiff_t row, ptrdiff_t rows,
                      ptrdiff_t label, vdouble *out) {
    const char *from = array->data + draw * array->draw + row * array->row + label * array->point;
#define CELL(at) (array->single ? *(const float *)(at) : *(const double *)(at))
    out[0] = out[1] = splat(CELL(from));
    if (array->row == 0) return;
    __builtin_prefetch(from + 4 * FLOATS * array->row + label * FLOATS * (array->point - 1));
    UNROLL for (int half = 0; half < 2; half++)
        if (rows == FLOATS && array->row == (array->single ? 4 : 8))
            out[half] = load_input(from, half, array->single);
        else if (rows == FLOATS && !array->single)
            UNROLL for (int lane = 0; lane < DOUBLES; lane++)
                out[half][lane] = *(const double *)(from + (half * DOUBLES + lane) * array->row);
        else
            for (int lane = 0; lane < DOUBLES; lane++)
                out[half][lane] = CELL(from + fewer(half * DOUBLES + lane, rows - 1) * array->row);
#undef CELL
}

INLINE vfloat to_base_two(const vdouble *x) { return to_floats(x[0] * LOG2_E, x[1] * LOG2_E); }

/* Replaces each x, a logit to base 2, by its probability, and gives the complement too. */
INLINE void logistic_block(vfloat *x, vfloat *complement) {
    for (int t = 0; t < SWEEP_DRAWS; t += 4) {
        vfloat odds[4];
        UNROLL for (int j = 0; j < 4; j++) odds[j] = -magnitude_floats(x[t + j]);
        exp2_abreast(odds, 4);
        UNROLL for (int j = 0; j < 4; j++) {
            const vfloat greater = 1 / (1 + odds[j]), lesser = odds[j] * greater;
            complement[t + j] = by_sign(x[t + j], greater, lesser);
            x[t + j] = by_sign(x[t + j], lesser, greater);
        }
    }
}

typedef vfloat class_block[SWEEP_DRAWS];

/* Each class's probabilities, for the block of draws from `start`. Those past `count` repeat. */
INLINE void class_probabilities(const cbma_classes *family, ptrdiff_t start, ptrdiff_t count,
                                ptrdiff_t row, ptrdiff_t rows, class_block *out) {
    const cbma_strided *arrays = family->arrays;
    const ptrdiff_t classes = family->classes;
    vdouble x[2], other[2];
#define EACH_DRAW for (ptrdiff_t t = 0; t < SWEEP_DRAWS; t++)
#define LOAD(array, label, to) load_rows(array, start + fewer(t, count - 1), row, rows, label, to)
    if (family->form == CBMA_BINARY_LOGIT) {
        EACH_DRAW LOAD(arrays, 0, x), out[1][t] = to_base_two(x);
        logistic_block(out[1], out[0]);
    } else if (family->form == CBMA_BINARY_PROBABILITY) {
        EACH_DRAW {
            LOAD(arrays, 0, x);
            out[0][t] = to_floats(1 - x[0], 1 - x[1]), out[1][t] = to_floats(x[0], x[1]);
        }
    } else if (family->form == CBMA_CLASS_PROBABILITIES) {
        EACH_DRAW for (ptrdiff_t c = 0; c < classes; c++)
            LOAD(arrays, c, x), out[c][t] = to_floats(x[0], x[1]);
    } else if (family->form == CBMA_CLASS_LOGITS) {
        class_block totals = {0};
        EACH_DRAW {
            vdouble logits[CBMA_MOST_SWEPT_CLASSES][2],
                top[2] = {splat(-INFINITY), splat(-INFINITY)};
            for (ptrdiff_t c = 0; c < classes; c++) {
                LOAD(arrays, c, logits[c]);
                top[0] = larger(logits[c][0], top[0]), top[1] = larger(logits[c][1], top[1]);
            }
            for (ptrdiff_t c = 0; c < classes; c++)
                x[0] = logits[c][0] - top[0], x[1] = logits[c][1] - top[1],
                out[c][t] = to_base_two(x);
        }
        for (ptrdiff_t c = 0; c < classes; c++) {
            for (int t = 0; t < SWEEP_DRAWS; t += 4) exp2_abreast(out[c] + t, 4);
            EACH_DRAW totals[t] += out[c][t];
        }
        EACH_DRAW totals[t] = 1 / totals[t];
        for (ptrdiff_t c = 0; c < classes; c++) EACH_DRAW out[c][t] *= totals[t];
    } else {
        /* The arrays are an Ordinal's: the cutpoints below and above, the log gap, the location. */
        for (ptrdiff_t c = 0; c + 1 < classes; c++) {
            class_block at_most;
            EACH_DRAW {
                LOAD(arrays + 1, c, x), LOAD(arrays + 3, 0, other);
                x[0] -= other[0], x[1] -= other[1], at_most[t] = to_base_two(x);
            }
            logistic_block(at_most, out[c + 1]);
            EACH_DRAW out[c][t] = c ? out[c][t] * at_most[t] : at_most[t];
            if (c == 0) continue;
            class_block gaps;
            EACH_DRAW LOAD(arrays + 2, c, x), gaps[t] = to_base_two(x);
            for (int t = 0; t < SWEEP_DRAWS; t += 4) exp2_abreast(gaps + t, 4);
            EACH_DRAW out[c][t] *= gaps[t];
        }
    }
#undef LOAD
#undef EACH_DRAW
}

/* `roots` has each draw's root weight, and zero past the last. */
INLINE void add_class(const sweep_block *block, const float *roots, vfloat *weights, int weighted,
                      int directions, float *running) {
    vfloat square[2] = {0}, spread = {0}, first[2] = {0};
    UNROLL for (int t = 0; t < SWEEP_DRAWS; t++) {
        weights[t] = larger_floats(weights[t] * roots[t], splat_floats(0x1p-43f));
        const vfloat along = weights[t] * block->basis[t][0];
        square[t % 2] += weights[t] * weights[t], first[t % 2] += along;
        if (weighted) spread += along * along;
    }
    add_floats(running + RUNNING(CBMA_SQUARE), square[0] + square[1]);
    add_floats(running + RUNNING(CBMA_FIRST), first[0] + first[1]);
    if (weighted) add_floats(running + RUNNING(CBMA_SPREAD), spread);
    add_projections(block, weights, directions, NULL, 0, running);
}

/* As `sweep`, with moments of (classes, CBMA_PROJECTION + directions, stride). A class that is too
   unlikely for float32 is left a CBMA_SQUARE of NaN. */
static void sweep_classes(const cbma_draws *draws, const cbma_classes *family, ptrdiff_t first_row,
                          ptrdiff_t rows, int directions, float *running, double *moments,
                          ptrdiff_t stride) {
    const ptrdiff_t classes = family->classes, a_class = (CBMA_PROJECTION + directions) * stride;
    const ptrdiff_t a_strip = RUNNING(CBMA_PROJECTION + directions);
    memset(moments, 0, classes * a_class * sizeof(double));
    memset(running, 0, (rows + FLOATS - 1) / FLOATS * classes * a_strip * sizeof(float));
    for (ptrdiff_t start = 0; start < draws->count; start += SWEEP_DRAWS) {
        const ptrdiff_t count = fewer(SWEEP_DRAWS, draws->count - start);
        const int flushing =
            (start / SWEEP_DRAWS + 1) % SWEEP_RUN == 0 || start + count == draws->count;
        class_block weights[CBMA_MOST_SWEPT_CLASSES];
        float roots[SWEEP_DRAWS] = {0}, *own = running;
        sweep_block block;
        fill_block(draws, start, count, directions, &block);
        for (ptrdiff_t t = 0; t < count; t++)
            roots[t] = draws->weighted ? exp(fmax(block.log_root_weights[t], -40)) : 1;
        for (ptrdiff_t row = 0; row < rows; row += FLOATS) {
            if (count == SWEEP_DRAWS && row + FLOATS <= rows)
                class_probabilities(family, start, SWEEP_DRAWS, first_row + row, FLOATS, weights);
            else
                class_probabilities(family, start, count, first_row + row,
                                    fewer(FLOATS, rows - row), weights);
            for (ptrdiff_t c = 0; c < classes; c++, own += a_strip) {
                if (draws->weighted) add_class(&block, roots, weights[c], 1, directions, own);
                else add_class(&block, roots, weights[c], 0, directions, own);
                if (flushing) flush_running(own, directions, moments + c * a_class + row, stride);
            }
        }
    }
    const double least = (draws->count + SWEEP_DRAWS) * LEAST_TYPICAL_WEIGHT * LEAST_TYPICAL_WEIGHT;
    for (ptrdiff_t c = 0; c < classes; c++, moments += a_class)
        for (ptrdiff_t row = 0; row < rows; row++) {
            double *square = moments + CBMA_SQUARE * stride + row;
            if (!draws->weighted) moments[CBMA_SPREAD * stride + row] = *square / draws->count;
            if (*square < least) *square = NAN;
        }
}
