/* The moments of every class of many neighbouring new rows, in one pass over a family's parameters.
   Lanes run across the rows. A class's probability is its weight, so no logarithm is taken. */

/* Weights are raised to 2^LEAST_POWER. Under this root mean square, that would show. */
#define LEAST_TYPICAL_WEIGHT 0x1p-20

/* One class of a block of draws, in up to FLOATS rows. */
typedef vdouble parameter_block[SWEEP_DRAWS][2];

/* Draws past `count` and lanes past `rows` repeat the last. */
INLINE void load_block(const cbma_strided *array, ptrdiff_t start, ptrdiff_t count, ptrdiff_t row,
                       ptrdiff_t rows, ptrdiff_t label, parameter_block out) {
    const ptrdiff_t step = array->row, draw = array->draw;
    const int single = array->single;
    const char *from = array->data + start * draw + row * step + label * array->point;
#define CELL(at) (single ? *(const float *)(at) : *(const double *)(at))
#define EACH_HALF                                                          \
    for (int t = 0; t < SWEEP_DRAWS; from += ++t < count ? draw : 0)       \
        UNROLL for (int half = 0; half < 2; half++)
    if (step == 0) {
        EACH_HALF out[t][half] = splat(CELL(from));
    } else if (rows == FLOATS && step == (single ? 4 : 8)) {
        if (single) EACH_HALF out[t][half] = load_input(from, half, 1);
        else EACH_HALF out[t][half] = load_input(from, half, 0);
    } else if (rows == FLOATS && !single) {
        EACH_HALF {
            vdouble x;
            UNROLL for (int lane = 0; lane < DOUBLES; lane++)
                x[lane] = *(const double *)(from + (half * DOUBLES + lane) * step);
            out[t][half] = x;
        }
    } else {
        EACH_HALF for (int lane = 0; lane < DOUBLES; lane++)
            out[t][half][lane] = CELL(from + fewer(half * DOUBLES + lane, rows - 1) * step);
    }
#undef EACH_HALF
#undef CELL
}

INLINE vfloat to_base_two(const vdouble *x) { return to_floats(x[0] * LOG2_E, x[1] * LOG2_E); }

/* Replaces each x, a logit to base 2, by its probability, and gives the complement too. */
INLINE void logistic_block(vfloat *x, vfloat *complement) {
    for (int t = 0; t < SWEEP_DRAWS; t += 4) {
        vfloat odds[4];
        UNROLL for (int j = 0; j < 4; j++)
            odds[j] = smaller_floats(x[t + j], splat_floats(-LEAST_POWER));
        exp2_abreast(odds, 4);
        UNROLL for (int j = 0; j < 4; j++)
            complement[t + j] = 1 / (1 + odds[j]), x[t + j] = odds[j] * complement[t + j];
    }
}

typedef vfloat class_block[SWEEP_DRAWS];

/* Each class's probabilities, for the block of draws from `start`. `logits` is scratch. */
INLINE void class_probabilities(const cbma_classes *family, ptrdiff_t start, ptrdiff_t count,
                                ptrdiff_t row, ptrdiff_t rows, parameter_block *logits,
                                class_block *out) {
    const cbma_strided *arrays = family->arrays;
    const ptrdiff_t classes = family->classes;
    parameter_block x, other;
#define EACH_DRAW for (ptrdiff_t t = 0; t < SWEEP_DRAWS; t++)
#define BOTH_HALVES EACH_DRAW UNROLL for (int half = 0; half < 2; half++)
#define LOAD(array, label, to) load_block(array, start, count, row, rows, label, to)
    if (family->form == CBMA_BINARY_LOGIT) {
        LOAD(arrays, 0, x);
        EACH_DRAW out[1][t] = to_base_two(x[t]);
        logistic_block(out[1], out[0]);
    } else if (family->form == CBMA_BINARY_PROBABILITY) {
        LOAD(arrays, 0, x);
        EACH_DRAW out[0][t] = to_floats(1 - x[t][0], 1 - x[t][1]);
        EACH_DRAW out[1][t] = to_floats(x[t][0], x[t][1]);
    } else if (family->form == CBMA_CLASS_PROBABILITIES) {
        for (ptrdiff_t c = 0; c < classes; c++) {
            LOAD(arrays, c, x);
            EACH_DRAW out[c][t] = to_floats(x[t][0], x[t][1]);
        }
    } else if (family->form == CBMA_CLASS_LOGITS) {
        class_block totals = {0};
        for (ptrdiff_t c = 0; c < classes; c++) {
            LOAD(arrays, c, logits[c]);
            BOTH_HALVES other[t][half] = larger(logits[c][t][half], (c ? other : *logits)[t][half]);
        }
        for (ptrdiff_t c = 0; c < classes; c++) {
            BOTH_HALVES x[t][half] = logits[c][t][half] - other[t][half];
            EACH_DRAW out[c][t] = to_base_two(x[t]);
            for (int t = 0; t < SWEEP_DRAWS; t += 4) exp2_abreast(out[c] + t, 4);
            EACH_DRAW totals[t] += out[c][t];
        }
        EACH_DRAW totals[t] = 1 / totals[t];
        for (ptrdiff_t c = 0; c < classes; c++) EACH_DRAW out[c][t] *= totals[t];
    } else {
        /* The arrays are an Ordinal's: the cutpoints below and above, the log gap, the location. */
        LOAD(arrays + 3, 0, other);
        for (ptrdiff_t c = 0; c + 1 < classes; c++) {
            class_block at_most, gaps;
            LOAD(arrays + 1, c, x);
            BOTH_HALVES x[t][half] -= other[t][half];
            EACH_DRAW at_most[t] = to_base_two(x[t]);
            logistic_block(at_most, out[c + 1]);
            EACH_DRAW out[c][t] = c ? out[c][t] * at_most[t] : at_most[t];
            if (c == 0) continue;
            LOAD(arrays + 2, c, x);
            EACH_DRAW gaps[t] = to_base_two(x[t]);
            for (int t = 0; t < SWEEP_DRAWS; t += 4) exp2_abreast(gaps + t, 4);
            EACH_DRAW out[c][t] *= gaps[t];
        }
    }
#undef BOTH_HALVES
#undef LOAD
#undef EACH_DRAW
}

/* `roots` has each draw's root weight, and zero past the last; or is NULL for ones. For each draw,
   the two lines at `upcoming` are prefetched amid the arithmetic. */
INLINE void add_class(const sweep_block *block, const float *roots, const char *upcoming,
                      ptrdiff_t draw_stride, vfloat *weights, int directions, float *running) {
    vfloat square[2] = {0}, spread = {0}, first[2] = {0};
    UNROLL for (int t = 0; t < SWEEP_DRAWS; t++) {
        __builtin_prefetch(upcoming + t * draw_stride);
        const vfloat weight = roots ? weights[t] * roots[t] : weights[t];
        weights[t] = larger_floats(weight, splat_floats(0x1p-43f));
        const vfloat along = roots ? weights[t] * block->basis[t][0] : weights[t];
        square[t % 2] += weights[t] * weights[t], first[t % 2] += along;
        if (roots) spread += along * along;
    }
    add_floats(running + RUNNING(CBMA_SQUARE), square[0] + square[1]);
    add_floats(running + RUNNING(CBMA_FIRST),
               (first[0] + first[1]) * (roots ? 1 : block->basis[0][0]));
    if (roots) add_floats(running + RUNNING(CBMA_SPREAD), spread);
    add_projections(block, weights, directions, upcoming + 64, draw_stride, running);
}

/* As `sweep`, with moments of (classes, CBMA_PROJECTION + directions, stride). A class that is too
   unlikely for float32 is left a CBMA_SQUARE of NaN. A binary family's label 0 takes its
   projections from label 1, and with them their errors. */
static void sweep_classes(const cbma_draws *draws, const cbma_classes *family, ptrdiff_t first_row,
                          ptrdiff_t rows, int directions, float *running, double *moments,
                          ptrdiff_t stride) {
    const ptrdiff_t classes = family->classes, a_class = (CBMA_PROJECTION + directions) * stride;
    const ptrdiff_t a_strip = RUNNING(CBMA_PROJECTION + directions);
    const cbma_strided *longest = family->arrays + (family->form == CBMA_CUTPOINTS ? 3 : 0);
    /* Each class prefetches its share of a strip. */
    const ptrdiff_t share = FLOATS * longest->row / classes;
    const int is_binary = family->form <= CBMA_BINARY_PROBABILITY;
    parameter_block *logits = (parameter_block *)running;
    class_block *weights = (class_block *)(logits + classes);
    running = (float *)(weights + classes);
    memset(moments, 0, classes * a_class * sizeof(double));
    memset(running, 0, (rows + FLOATS - 1) / FLOATS * classes * a_strip * sizeof(float));
    for (ptrdiff_t start = 0; start < draws->count; start += SWEEP_DRAWS) {
        const ptrdiff_t count = fewer(SWEEP_DRAWS, draws->count - start);
        const int flushing =
            (start / SWEEP_DRAWS + 1) % SWEEP_RUN == 0 || start + count == draws->count;
        float roots[SWEEP_DRAWS] = {0}, *own = running;
        sweep_block block;
        fill_block(draws, start, count, directions, &block);
        for (ptrdiff_t t = 0; t < count; t++)
            roots[t] = draws->weighted ? exp(fmax(block.log_root_weights[t], -40)) : 1;
        for (ptrdiff_t row = 0; row < rows; row += FLOATS) {
            class_probabilities(family, start, count, first_row + row, fewer(FLOATS, rows - row),
                                logits, weights);
            const char *ahead = longest->data + start * longest->draw +
                                (first_row + row + 2 * FLOATS) * longest->row;
            if (row + 2 * FLOATS >= rows)
                ahead += SWEEP_DRAWS * longest->draw - rows / FLOATS * FLOATS * longest->row;
            for (ptrdiff_t c = 0; c < classes; c++, own += a_strip) {
                const char *upcoming = ahead + c * share;
                const int used = c == 0 && is_binary ? 0 : directions;
                if (draws->weighted || count < SWEEP_DRAWS)
                    add_class(&block, roots, upcoming, longest->draw, weights[c], used, own);
                else add_class(&block, NULL, upcoming, longest->draw, weights[c], used, own);
                if (flushing) flush_running(own, directions, moments + c * a_class + row, stride);
            }
        }
    }
    /* The two probabilities sum to 1, which has no part along any direction. */
    for (ptrdiff_t j = CBMA_PROJECTION * stride; is_binary && j < a_class; j++)
        moments[j] = -moments[a_class + j];
    const double least = (draws->count + SWEEP_DRAWS) * LEAST_TYPICAL_WEIGHT * LEAST_TYPICAL_WEIGHT;
    for (ptrdiff_t c = 0; c < classes; c++, moments += a_class)
        for (ptrdiff_t row = 0; row < rows; row++) {
            double *square = moments + CBMA_SQUARE * stride + row;
            if (!draws->weighted) moments[CBMA_SPREAD * stride + row] = *square / draws->count;
            if (*square < least) *square = NAN;
        }
}
