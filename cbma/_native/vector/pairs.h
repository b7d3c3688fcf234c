/* What the scores share: the update of each (training row, model) pair for one new row. A pair is
   updated when a bound first needs it, so a light model costs only the few rows that stay open. */

#define MODEL(row) load(models->model + (row) * models->stride + k)
#define SET_MODEL(row, value) store(models->model + (row) * models->stride + k, value)
#define MODEL_FLOATS(row) load_floats(models->model_floats + (row) * models->stride + k)
#define SET_FLOATS(row, value) \
    store_as_floats(models->model_floats + (row) * models->stride + k, value)
#define SPAN(field) of_span(models, k, offsetof(cbma_span, field))
#define EACH_VECTOR for (ptrdiff_t k = 0; k < models->models; k += DOUBLES)

/* Rows are bounded this many at a time against each block of models. */
#define ROW_RUN 32

/* A field of the span of each model's transform. */
INLINE vdouble of_span(const cbma_models *models, ptrdiff_t k, size_t offset) {
#define FIELD(j) splat(*(const double *)((const char *)(models->spans + j) + offset))
    vdouble value = FIELD(0);
    for (int j = 1; j < models->transforms; j++)
        value = where(less(splat(j - 0.5), MODEL(CBMA_TRANSFORM)), FIELD(j), value);
    return value;
#undef FIELD
}

INLINE vdouble kind_factor(const cbma_models *models, ptrdiff_t k, int kind, int high) {
    return of_span(models, k, offsetof(cbma_span, kind) + (2 * kind + high) * sizeof(double));
}

/* 1 / sqrt(1 + h) for h in [0, 1], by Newton's steps from a parabola: no division needed. */
INLINE vdouble inverse_root1p(vdouble h) {
    vdouble x = 1 + h, y = (0.14496475 * x - 0.72223657) * x + 1.57368075;
    UNROLL for (int step = 0; step < 3; step++) y += y * (0.5 - 0.5 * x * y * y);
    return y;
}

/* The interval in a vector of models' coordinates. */
typedef struct {
    vdouble s[2];
    vdouble reach[2]; /* the least and greatest |s| */
    vmask straddles;
} coordinates;

INLINE coordinates span_coordinates(const cbma_models *models, ptrdiff_t k) {
    coordinates at;
    const vdouble z[2] = {SPAN(z[0]), SPAN(z[1])};
    UNROLL for (int side = 0; side < 2; side++) {
        vdouble s = (z[side] - MODEL(CBMA_ORIGIN)) * MODEL(CBMA_SLOPE);
        at.s[side] = smaller(larger(s, splat(-1e150)), splat(1e150));
    }
    at.straddles = less(at.s[0], splat(0)) & less(splat(0), at.s[1]);
    at.reach[0] = where(at.straddles, splat(0), smaller(magnitude(at.s[0]), magnitude(at.s[1])));
    at.reach[1] = larger(magnitude(at.s[0]), magnitude(at.s[1]));
    return at;
}

/* The interval's width in predictive scales. Far from a model's centre, an eighth of the distance
   stands for its scale. A change in the Jacobian counts too. */
INLINE vdouble span_width(const cbma_models *models, const coordinates *at, vdouble log_change) {
    const double root_df = sqrt(2 * models->power);
    vdouble scales = (at->s[1] - at->s[0]) * root_df, distance = at->reach[0] * (root_df / 8);
    if (!all_lanes(less(distance, splat(1)))) scales /= larger(distance, splat(1));
    return larger(scales, log_change);
}

/* Sets the ranges of p and q. Gives p at the least and greatest |s|, and q at the two ends. */
INLINE void span_angles(cbma_models *models, ptrdiff_t k, const coordinates *at,
                        vdouble *p_of_reach, vdouble *q) {
    const int modest = all_lanes(less(at->reach[1], splat(1)));
    vdouble p[2];
    UNROLL for (int side = 0; side < 2; side++) {
        vdouble square = at->s[side] * at->s[side];
        p[side] = modest ? inverse_root1p(square) : 1 / root(1 + square);
        q[side] = at->s[side] * p[side];
    }
    p_of_reach[0] = where(at->straddles, splat(1), larger(p[0], p[1]));
    p_of_reach[1] = smaller(p[0], p[1]);
    SET_MODEL(CBMA_P_MIDDLE, (p_of_reach[0] + p_of_reach[1]) / 2);
    SET_MODEL(CBMA_P_RADIUS, (p_of_reach[0] - p_of_reach[1]) / 2);
    SET_MODEL(CBMA_Q_MIDDLE, (q[1] + q[0]) / 2);
    SET_MODEL(CBMA_Q_RADIUS, magnitude(q[1] - q[0]) / 2);
}

/* Widened so that a residual's range covers its roundings. A model that is not `alive` has none. */
INLINE void angles_to_floats(cbma_models *models, ptrdiff_t k, vmask alive) {
    UNROLL for (int row = CBMA_P_MIDDLE; row <= CBMA_Q_MIDDLE; row += 2) {
        vdouble middle = where(alive, MODEL(row), splat(0));
        vdouble radius = where(alive, MODEL(row + 1), splat(0));
        SET_FLOATS(row, middle);
        SET_FLOATS(row + 1, radius * (1 + 1e-6) + 1e-6 * magnitude(middle));
    }
}

/* One model's fit to the first `count` rows, before whitening and shrinkage. */
static void fit_rows(const double *basis, ptrdiff_t dimensions, ptrdiff_t row_stride,
                     const double *lift, const double *effects, ptrdiff_t rank, ptrdiff_t count,
                     double *fitted, double *leverages) {
    enum { ABREAST_ROWS = CBMA_LINEAR_PAD / DOUBLES };
    for (ptrdiff_t i = 0; i < count; i += CBMA_LINEAR_PAD) {
        vdouble fit[ABREAST_ROWS] = {0}, squares[ABREAST_ROWS] = {0};
        for (ptrdiff_t column = 0; column < rank; column++) {
            vdouble u[ABREAST_ROWS] = {0};
            for (ptrdiff_t j = 0; j < dimensions; j++)
                UNROLL for (int v = 0; v < ABREAST_ROWS; v++)
                    u[v] +=
                        lift[j * rank + column] * load(basis + j * row_stride + i + v * DOUBLES);
            UNROLL for (int v = 0; v < ABREAST_ROWS; v++)
                fit[v] += effects[column] * u[v], squares[v] += u[v] * u[v];
        }
        UNROLL for (int v = 0; v < ABREAST_ROWS; v++) {
            store(fitted + i + v * DOUBLES, fit[v]);
            store(leverages + i + v * DOUBLES, squares[v]);
        }
    }
}

/* Sums of the basis's rows, one for each direction. `count` is a multiple of 4. */
static void combine_rows(const double *basis, ptrdiff_t dimensions, ptrdiff_t row_stride,
                         const double *directions, ptrdiff_t count, double *sums) {
    for (ptrdiff_t i = 0; i < row_stride; i += 2 * DOUBLES)
        for (ptrdiff_t first = 0; first < count; first += 4) {
            vdouble sum[4][2] = {0};
            for (ptrdiff_t j = 0; j < dimensions; j++) {
                const double *row = basis + j * row_stride + i;
                const vdouble values[2] = {load(row), load(row + DOUBLES)};
                UNROLL for (int d = 0; d < 4; d++)
                    UNROLL for (int v = 0; v < 2; v++)
                        sum[d][v] += directions[(first + d) * dimensions + j] * values[v];
            }
            UNROLL for (int d = 0; d < 4; d++)
                UNROLL for (int v = 0; v < 2; v++)
                    store(sums + (first + d) * row_stride + i + v * DOUBLES, sum[d][v]);
        }
}

/* A vector of pairs after the rank-one update, before a score scales them by their leverage. */
typedef struct {
    vdouble a, b, complement, amplitude;
} updated;

/* `model` holds the first rows of the table, and `t` the cross terms. */
INLINE updated update_pair(const vdouble *model, vdouble t, const double *training,
                           ptrdiff_t plane) {
    vdouble w = load(training + CBMA_WHITENING * plane);
    vdouble drop = w * w * (model[CBMA_MEAN_LEVERAGE] + model[CBMA_GAIN] * t * t);
    vdouble complement = load(training + CBMA_COMPLEMENT * plane) + drop;
    vdouble moved = w * (model[CBMA_MEAN_OFFSET] + model[CBMA_OFFSET] * t);
    return (updated){
        .a = (load(training + CBMA_RESIDUAL * plane) - moved) * model[CBMA_A_UNIT],
        .b = -w * (model[CBMA_MEAN_GAIN] + model[CBMA_GAIN] * t) * model[CBMA_B_UNIT],
        .complement = smaller(larger(complement, splat(1e-16)), splat(1)),
        .amplitude = load(training + CBMA_AMPLITUDE * plane),
    };
}

INLINE void finish_pair(int score, updated pair, vdouble *out) {
    const int in_sample = score == CBMA_POSTERIOR_SCORE;
    vdouble factor = in_sample ? inverse_root1p(1 - pair.complement) : 1 / root(pair.complement);
    out[CBMA_A] = pair.a * factor, out[CBMA_B] = pair.b * factor;
    if (in_sample) {
        out[CBMA_PAIR_AMPLITUDE] = pair.amplitude * factor;
        return;
    }
    vdouble b = out[CBMA_B] = smaller(larger(out[CBMA_B], splat(-1 + 1e-15)), splat(1 - 1e-15));
    out[CBMA_PAIR_AMPLITUDE] = pair.amplitude - 0.5 * log_normal(pair.complement);
    out[CBMA_CENTRE] = out[CBMA_A] * b / (1 - b * b);
}

/* The same within 4e-7, from two vectors of models. Logarithms are to base 2. */
INLINE void finish_pair_floats(int score, updated low, updated high, vfloat *out) {
    const int in_sample = score == CBMA_POSTERIOR_SCORE;
    vfloat complement = to_floats(low.complement, high.complement);
    vfloat amplitude = to_floats(low.amplitude, high.amplitude);
    vfloat factor = 1 / root_floats(in_sample ? 2 - complement : complement);
    vfloat a = out[CBMA_A] = to_floats(low.a, high.a) * factor;
    vfloat b = out[CBMA_B] = to_floats(low.b, high.b) * factor;
    if (in_sample) {
        out[CBMA_PAIR_AMPLITUDE] = larger_floats(amplitude * factor, splat_floats(1e-20f));
        return;
    }
    out[CBMA_PAIR_AMPLITUDE] = amplitude * (float)LOG2_E - 0.5f * log2_floats(complement);
    out[CBMA_CENTRE] = a * b / larger_floats(1 - b * b, splat_floats(1e-7f));
}

INLINE void update_four(const cbma_models *models, ptrdiff_t k, const ptrdiff_t *rows,
                        updated *out) {
    vdouble model[CBMA_B_UNIT + 1], t[4] = {0};
    if (models->cross)
        UNROLL for (int lane = 0; lane < DOUBLES; lane++) {
            const double *cross = models->cross + models->cross_starts[k + lane];
            UNROLL for (int r = 0; r < 4; r++) t[r][lane] = cross[rows[r]];
        }
    for (ptrdiff_t j = 0; j < models->dimensions; j++) {
        const vdouble direction = load(models->direction + j * models->stride + k);
        UNROLL for (int r = 0; r < 4; r++)
            t[r] += models->basis[j * models->row_stride + rows[r]] * direction;
    }
    UNROLL for (int row = 0; row <= CBMA_B_UNIT; row++) model[row] = MODEL(row);
    const double *tile =
        models->training + CBMA_PLACE(CBMA_TRAINING_PLANES, models->row_stride, 0, k);
    UNROLL for (int r = 0; r < 4; r++)
        out[r] =
            update_pair(model, t[r], tile + rows[r] * CBMA_TRAINING_PLANES * CBMA_TILE, CBMA_TILE);
}

INLINE double *pairs_of(const cbma_models *models, ptrdiff_t k, ptrdiff_t row) {
    return models->pairs + CBMA_PLACE(CBMA_PAIR_PLANES, models->row_stride, 0, k) +
           row * CBMA_PAIR_PLANES * CBMA_TILE;
}

INLINE float *pair_floats_of(const cbma_models *models, ptrdiff_t block, ptrdiff_t row) {
    return models->pair_floats + (block * models->row_stride + row * FLOATS) * CBMA_PAIR_PLANES;
}

INLINE void pair_four(const cbma_models *models, int score, int in_float32, ptrdiff_t block,
                      const ptrdiff_t *rows) {
    const int in_sample = score == CBMA_POSTERIOR_SCORE;
    const int planes = in_sample ? CBMA_CENTRE : CBMA_PAIR_PLANES;
    const int halves = block + DOUBLES < models->models ? 2 : 1;
    updated pairs[2][4];
    for (int half = 0; half < halves; half++)
        update_four(models, block + half * DOUBLES, rows, pairs[half]);
    const updated absent = {.complement = splat(1), .amplitude = splat(in_sample ? 0 : -1e30)};
    UNROLL for (int r = 0; r < 4; r++) {
        vdouble values[CBMA_PAIR_PLANES];
        vfloat floats[CBMA_PAIR_PLANES];
        if (in_float32) {
            finish_pair_floats(score, pairs[0][r], halves == 2 ? pairs[1][r] : absent, floats);
            UNROLL for (int j = 0; j < planes; j++)
                store_floats(pair_floats_of(models, block, rows[r]) + j * FLOATS, floats[j]);
        } else
            for (int half = 0; half < halves; half++) {
                finish_pair(score, pairs[half][r], values);
                UNROLL for (int j = 0; j < planes; j++)
                    store(pairs_of(models, block + half * DOUBLES, rows[r]) + j * CBMA_TILE,
                          values[j]);
            }
    }
}

/* Updates those of the listed rows, at most ROW_RUN, that this block of models has not yet met. */
static void pair_rows(const cbma_models *models, ptrdiff_t block, const ptrdiff_t *rows,
                      ptrdiff_t count, int in_float32) {
    unsigned char *paired = models->paired + block / FLOATS * models->row_stride;
    const unsigned char bit = 1 << in_float32;
    ptrdiff_t missing[ROW_RUN + 4], listed = 0;
    for (ptrdiff_t i = 0; i < count; i++) {
        missing[listed] = rows[i];
        listed += !(paired[rows[i]] & bit);
        paired[rows[i]] |= bit;
    }
    if (!listed) return;
    UNROLL for (int r = 0; r < 3; r++) missing[listed + r] = missing[listed - 1];
    for (ptrdiff_t i = 0; i < listed; i += 4)
        if (models->score == CBMA_POSTERIOR_SCORE) {
            if (in_float32) pair_four(models, CBMA_POSTERIOR_SCORE, 1, block, missing + i);
            else pair_four(models, CBMA_POSTERIOR_SCORE, 0, block, missing + i);
        } else if (in_float32) pair_four(models, CBMA_LOO_SCORE, 1, block, missing + i);
        else pair_four(models, CBMA_LOO_SCORE, 0, block, missing + i);
}

/* The row of the model table that holds a bound on the lift of this training row. */
INLINE int lift_row(const cbma_models *models, ptrdiff_t row, int high) {
    return CBMA_LIFT + 2 * models->row_kinds[row] + high;
}

INLINE double block_total(const cbma_models *models, const double *values, ptrdiff_t block) {
    const vdouble first = load(values + block);
    return total(block + DOUBLES < models->models ? first + load(values + block + DOUBLES) : first);
}

/* Lists the blocks of models worth computing. `most` has a bound for each model on what it could
   do to any excess, and the others' `cost` stays within the budget. The models are sorted by
   weight, so the budget goes to the lightest. */
INLINE void choose_heavy(cbma_models *models, const double *most, const double *cost,
                         double budget) {
    models->heavy_count = 0, models->skipped = 0, models->skipped_cost = 0;
    for (ptrdiff_t block = (models->models - 1) / FLOATS * FLOATS; block >= 0; block -= FLOATS) {
        const double spent = models->skipped_cost + block_total(models, cost, block);
        if (spent <= budget) {
            models->skipped_cost = spent;
            models->skipped =
                most == cost ? spent : models->skipped + block_total(models, most, block);
        } else
            models->heavy[models->heavy_count++] = block;
    }
}
