/* The inner loops of the conjugate linear models, on the types of linear_types.h. */

#define MODEL(row) load(mixture->model + (row) * mixture->stride + k)
#define SET_MODEL(row, value) store(mixture->model + (row) * mixture->stride + k, value)

/* 1 / sqrt(1 + h) for h in [0, 1], by Newton's steps from a parabola: no division needed. */
INLINE vdouble inverse_root1p(vdouble h) {
    vdouble x = 1 + h, y = (0.14496475 * x - 0.72223657) * x + 1.57368075;
    UNROLL for (int step = 0; step < 3; step++) y += y * (0.5 - 0.5 * x * y * y);
    return y;
}

/* The rank-one update of one vector of (row, model) pairs. `model` holds the first table rows. */
INLINE void update_pair(const vdouble *model, vdouble t, const double *training, ptrdiff_t plane,
                        vdouble *pair) {
    vdouble w = load(training + CBMA_WHITENING * plane);
    vdouble drop = w * w * (model[CBMA_MEAN_LEVERAGE] + model[CBMA_GAIN] * t * t);
    vdouble leverage = load(training + CBMA_LEVERAGE * plane) - drop;
    vdouble factor = inverse_root1p(smaller(larger(leverage, splat(0)), splat(1)));
    vdouble moved = w * (model[CBMA_MEAN_OFFSET] + model[CBMA_OFFSET] * t);
    pair[CBMA_A] = (load(training + CBMA_RESIDUAL * plane) - moved) * model[CBMA_A_UNIT] * factor;
    pair[CBMA_B] = -w * (model[CBMA_MEAN_GAIN] + model[CBMA_GAIN] * t) * model[CBMA_B_UNIT] * factor;
    pair[CBMA_AMPLITUDE] = load(training + CBMA_JACOBIAN * plane) * factor;
}

/* Fills `pairs` and `rough_pairs` for the block of FLOATS models that starts at `block`. */
static void pair_models(cbma_mixture *mixture, ptrdiff_t block) {
    const ptrdiff_t stride = mixture->stride, row_stride = mixture->row_stride;
    const ptrdiff_t dimensions = mixture->dimensions;
    float *rough_block = mixture->rough_pairs + block * CBMA_PAIR_PLANES * row_stride;
    if (block + DOUBLES >= mixture->models)
        memset(rough_block, 0, row_stride * CBMA_PAIR_PLANES * FLOATS * sizeof(float));
    for (ptrdiff_t k = block; k < fewer(block + FLOATS, mixture->models); k += DOUBLES) {
        const double *basis = mixture->basis, *direction = mixture->direction + k;
        const double *training = mixture->training + CBMA_PLACE(CBMA_TRAINING_PLANES, row_stride, 0, k);
        double *pairs = mixture->pairs + CBMA_PLACE(CBMA_PAIR_PLANES, row_stride, 0, k);
        vdouble model[CBMA_B_UNIT + 1];
        UNROLL for (int row = 0; row <= CBMA_B_UNIT; row++) model[row] = MODEL(row);
        for (ptrdiff_t i = 0; i < mixture->rows; i += 4) {
            vdouble t[4] = {0}, values[CBMA_PAIR_PLANES];
            for (ptrdiff_t j = 0; j < dimensions; j++)
                UNROLL for (int r = 0; r < 4; r++)
                    t[r] += basis[j * row_stride + i + r] * load(direction + j * stride);
            UNROLL for (int r = 0; r < 4; r++) {
                update_pair(model, t[r], training + (i + r) * CBMA_TRAINING_PLANES * CBMA_TILE,
                            CBMA_TILE, values);
                float *rough = rough_block + (i + r) * CBMA_PAIR_PLANES * FLOATS + (k - block);
                UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++) {
                    store(pairs + ((i + r) * CBMA_PAIR_PLANES + j) * CBMA_TILE, values[j]);
                    store_as_floats(rough + j * FLOATS, j == CBMA_AMPLITUDE
                                                           ? larger(values[j], splat(1e-20))
                                                           : values[j]);
                }
            }
        }
    }
    mixture->paired[block] = 1;
}

/* Copies one vector of models' bounds to float32, widened for every rounding that follows.
   A lift stays below 2^20, where an amplitude raised to 1e-20 and a power raised to 2^-43 add
   less than NEW_TERM_HIGH allows. Returns whether the upper bounds kept within that. */
INLINE int roughen(cbma_mixture *mixture, ptrdiff_t k, vmask alive) {
#define SET_ROUGH(row, value) store_as_floats(mixture->rough_model + (row) * mixture->stride + k, value)
    vdouble high = MODEL(CBMA_LIFT_HIGH) * LOG2_E + 2e-4, low = MODEL(CBMA_LIFT_LOW) * LOG2_E - 2e-4;
    vdouble term = MODEL(CBMA_NEW_TERM), shrink = MODEL(CBMA_SHRINK);
    SET_ROUGH(CBMA_P_MIDDLE, MODEL(CBMA_P_MIDDLE));
    SET_ROUGH(CBMA_Q_MIDDLE, MODEL(CBMA_Q_MIDDLE));
    SET_ROUGH(CBMA_P_RADIUS, MODEL(CBMA_P_RADIUS) * (1 + 1e-6) + 1e-6 * MODEL(CBMA_P_MIDDLE));
    SET_ROUGH(CBMA_Q_RADIUS,
              MODEL(CBMA_Q_RADIUS) * (1 + 1e-6) + 1e-6 * magnitude(MODEL(CBMA_Q_MIDDLE)));
    SET_ROUGH(CBMA_NEW_TERM, where(less(term, splat(1e-20)), splat(0), term));
    SET_ROUGH(CBMA_NEW_TERM_HIGH, where(alive, term + 0x1p-42, splat(0)));
    SET_ROUGH(CBMA_SHRINK, where(less(shrink, splat(1e-15)), splat(0), shrink));
    SET_ROUGH(CBMA_LIFT_HIGH, where(less(high, splat(20)), high, splat(NAN)));
    SET_ROUGH(CBMA_LIFT_LOW, smaller(low, splat(20)));
    return all_lanes(less(high, splat(20)));
#undef SET_ROUGH
}

/* Bounds everything that the training rows share over one interval of y, which may be a point.
 *
 * With `unweighted`, each model's weight is only known to be positive: a row is then settled
 * where all models agree on it. A model is skipped where its terms, in all, could not move any
 * row's excess by more than `negligible` times the new row's score; `slack` keeps the account.
 * Returns the interval's width in predictive scales, the most over the models.
 */
static double span_models(cbma_mixture *mixture, int unweighted, double negligible) {
    const double power = mixture->power, root_df = sqrt(2 * power);
    vdouble top = splat(-INFINITY), width = splat(0);
    for (ptrdiff_t k = 0; k < mixture->models; k += DOUBLES) {
        vdouble ends[2], p[2], log_sum[2], log_new[2];
        UNROLL for (int side = 0; side < 2; side++) {
            vdouble s = (MODEL(CBMA_Z_LEFT + side) - MODEL(CBMA_ORIGIN)) * MODEL(CBMA_SLOPE);
            ends[side] = smaller(larger(s, splat(-1e150)), splat(1e150));
        }
        const int modest = all_lanes(less(larger(magnitude(ends[0]), magnitude(ends[1])), splat(1)));
        UNROLL for (int side = 0; side < 2; side++) {
            vdouble square = ends[side] * ends[side];
            p[side] = modest ? inverse_root1p(square) : 1 / root(1 + square);
        }
        vdouble q_left = ends[0] * p[0], q_right = ends[1] * p[1];
        vmask straddles = less(ends[0], splat(0)) & less(splat(0), ends[1]);
        vdouble p_low = smaller(p[0], p[1]), p_high = where(straddles, splat(1), larger(p[0], p[1]));
        SET_MODEL(CBMA_P_MIDDLE, (p_high + p_low) / 2);
        SET_MODEL(CBMA_P_RADIUS, (p_high - p_low) / 2);
        SET_MODEL(CBMA_Q_MIDDLE, (q_right + q_left) / 2);
        SET_MODEL(CBMA_Q_RADIUS, magnitude(q_right - q_left) / 2);

        vdouble reach[2] = {
            where(straddles, splat(0), smaller(magnitude(ends[0]), magnitude(ends[1]))),
            larger(magnitude(ends[0]), magnitude(ends[1])),
        };
        UNROLL for (int far = 0; far < 2; far++) {
            vdouble q = reach[far] * (far ? p_low : p_high);
            vdouble sum = reach[far] * reach[far], own = MODEL(CBMA_NEW_B2) * q * q;
            log_sum[far] = power * (modest ? log1p_small(sum) : log1p_doubles(sum));
            log_new[far] = MODEL(CBMA_NEW_LOG_AMPLITUDE) - power * log1p_small(own);
        }
        vdouble steepest = larger(MODEL(CBMA_JACOBIAN_LEFT), MODEL(CBMA_JACOBIAN_RIGHT));
        vdouble flattest = smaller(MODEL(CBMA_JACOBIAN_LEFT), MODEL(CBMA_JACOBIAN_RIGHT));
        vmask alive = less(splat(-INFINITY), steepest) & less(splat(-INFINITY), MODEL(CBMA_LOG_WEIGHT));
        vdouble new_high = log_new[0] + steepest, new_low = log_new[1] + flattest;
        vdouble high = MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_WEIGHT_POWER) * steepest - log_sum[0];
        vdouble low = MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_WEIGHT_POWER) * flattest - log_sum[1];
        high = where(alive, unweighted ? splat(0) : high + new_high, splat(-INFINITY));
        /* These four hold logarithms until the largest term is known. */
        SET_MODEL(CBMA_NEW_TERM, high);
        SET_MODEL(CBMA_SHRINK, unweighted ? splat(-INFINITY) : low + new_low);
        SET_MODEL(CBMA_LIFT_HIGH, new_low);
        SET_MODEL(CBMA_LIFT_LOW, new_high);
        top = larger(high, top);
        /* Far from a model's centre, an eighth of the distance stands for its scale. */
        vdouble scales = (ends[1] - ends[0]) * root_df, distance = reach[0] * (root_df / 8);
        if (!all_lanes(less(distance, splat(1)))) scales /= larger(distance, splat(1));
        width = larger(where(alive, larger(scales, steepest - flattest), splat(0)), width);
    }

    const double unit = highest(top), widest = highest(width);
    vdouble least = splat(0);
    int in_range = 1;
    for (ptrdiff_t k = 0; k < mixture->models; k += DOUBLES) {
        vmask alive = less(splat(-INFINITY), MODEL(CBMA_NEW_TERM));
        /* Raising a tiny upper bound keeps it true, and keeps its sign from underflowing. */
        vdouble high = MODEL(CBMA_NEW_TERM) - unit;
        if (widest > 0) high = larger(high, splat(-600));
        vdouble term = where(alive, exp_doubles(high), splat(0));
        vdouble shrink = where(alive, exp_doubles(MODEL(CBMA_SHRINK) - unit - high), splat(0));
        SET_MODEL(CBMA_NEW_TERM, term * (1 + mixture->tolerance));
        SET_MODEL(CBMA_SHRINK, shrink);
        SET_MODEL(CBMA_LIFT_HIGH, where(alive, high - MODEL(CBMA_LIFT_HIGH), splat(-INFINITY)));
        SET_MODEL(CBMA_LIFT_LOW, where(alive, high - MODEL(CBMA_LIFT_LOW), splat(-INFINITY)));
        least += term * shrink;
        if (widest > 0) in_range &= roughen(mixture, k, alive);
    }
    mixture->can_be_rough = in_range;

    mixture->new_score = total(least);
    mixture->heavy_count = 0;
    mixture->slack = 0;
    /* The models are sorted by their training weight, so the budget goes to the lightest. */
    const double budget = negligible * mixture->new_score;
    for (ptrdiff_t block = (mixture->models - 1) / FLOATS * FLOATS; block >= 0; block -= FLOATS) {
        double most = 0;
        for (ptrdiff_t k = block; k < fewer(block + FLOATS, mixture->models); k += DOUBLES) {
            most += total(MODEL(CBMA_NEW_TERM));
            /* No amplitude is above 1. */
            if (most <= budget) most += total(exp_doubles(MODEL(CBMA_LIFT_HIGH)));
        }
        if (mixture->slack + most <= budget) mixture->slack += most;
        else {
            mixture->heavy[mixture->heavy_count++] = block;
            if (!mixture->paired[block]) pair_models(mixture, block);
        }
    }
    return unit == -INFINITY ? NAN : widest;
}

/* Bounds, over the spanned interval, on each listed row's score less the new row's. The row counts
   toward the rank where this excess is at most zero. */
INLINE void tight_excess(const cbma_mixture *mixture, const ptrdiff_t *rows, int count, int upper,
                         double *out) {
    const ptrdiff_t plane = CBMA_TILE;
    vdouble sums[4] = {0};
    for (ptrdiff_t block = 0; block < 2 * mixture->heavy_count; block++) {
        const ptrdiff_t k = mixture->heavy[block / 2] + block % 2 * DOUBLES;
        if (k >= mixture->models) continue;
        const double *pairs = mixture->pairs + CBMA_PLACE(CBMA_PAIR_PLANES, mixture->row_stride, 0, k);
        vdouble logs[4];
        UNROLL for (int r = 0; r < count; r++) {
            const double *pair = pairs + rows[r] * CBMA_PAIR_PLANES * plane;
            vdouble a = load(pair + CBMA_A * plane), b = load(pair + CBMA_B * plane);
            vdouble middle = magnitude(a * MODEL(CBMA_P_MIDDLE) + b * MODEL(CBMA_Q_MIDDLE));
            vdouble radius = magnitude(a) * MODEL(CBMA_P_RADIUS) + magnitude(b) * MODEL(CBMA_Q_RADIUS);
            /* A squared residual never exceeds the sum of squares, so x is at most 1. */
            vdouble x = smaller(upper ? larger(middle - radius, splat(0)) : middle + radius, splat(1));
            logs[r] = log1p_small(x * x);
        }
        UNROLL for (int r = 0; r < count; r++) {
            const double *pair = pairs + rows[r] * CBMA_PAIR_PLANES * plane;
            vdouble lift = MODEL(upper ? CBMA_LIFT_HIGH : CBMA_LIFT_LOW) - mixture->power * logs[r];
            vdouble term = where(less(lift, splat(-700)), splat(0), exp_within(lift, -700, 690));
            term = load(pair + CBMA_AMPLITUDE * plane) * term - MODEL(CBMA_NEW_TERM);
            vdouble shrunk = term * MODEL(CBMA_SHRINK);
            sums[r] += upper ? larger(term, shrunk) : smaller(term, shrunk);
        }
    }
    UNROLL for (int r = 0; r < count; r++) out[r] = total(sums[r]);
}

/* The same in float32, with log(1 + u) bounded by cutting its alternating series short. */
INLINE void rough_excess(const cbma_mixture *mixture, const ptrdiff_t *rows, int count, int upper,
                         double *out) {
#define ROUGH(row) load_floats(mixture->rough_model + (row) * stride + k)
    const ptrdiff_t stride = mixture->stride;
    const float power = mixture->power * LOG2_E;
    vfloat sums[4] = {0};
    for (ptrdiff_t block = 0; block < mixture->heavy_count; block++) {
        const ptrdiff_t k = mixture->heavy[block];
        const float *pairs = mixture->rough_pairs + k * CBMA_PAIR_PLANES * mixture->row_stride;
        vfloat lifts[4];
        UNROLL for (int r = 0; r < count; r++) {
            const float *pair = pairs + rows[r] * CBMA_PAIR_PLANES * FLOATS;
            vfloat a = load_floats(pair + CBMA_A * FLOATS), b = load_floats(pair + CBMA_B * FLOATS);
            vfloat middle = magnitude_floats(a * ROUGH(CBMA_P_MIDDLE) + b * ROUGH(CBMA_Q_MIDDLE));
            vfloat radius = magnitude_floats(a) * ROUGH(CBMA_P_RADIUS) +
                            magnitude_floats(b) * ROUGH(CBMA_Q_RADIUS);
            vfloat x = upper ? larger_floats(middle - radius, splat_floats(0)) : middle + radius;
            vfloat u = x * x, tail = upper ? 1.0f / 3 - 0.25f * u : splat_floats(1.0f / 3);
            lifts[r] = ROUGH(upper ? CBMA_LIFT_HIGH : CBMA_LIFT_LOW) -
                       power * u * ((tail * u - 0.5f) * u + 1);
        }
        exp2_abreast(lifts, count);
        UNROLL for (int r = 0; r < count; r++) {
            const float *pair = pairs + rows[r] * CBMA_PAIR_PLANES * FLOATS;
            vfloat term = load_floats(pair + CBMA_AMPLITUDE * FLOATS) * lifts[r] -
                          ROUGH(upper ? CBMA_NEW_TERM : CBMA_NEW_TERM_HIGH);
            vfloat shrunk = term * ROUGH(CBMA_SHRINK);
            sums[r] += upper ? larger_floats(term, shrunk) : smaller_floats(term, shrunk);
        }
    }
    if (count == 4) four_totals(sums, out);
    else out[0] = total_floats(sums[0]);
#undef ROUGH
}

/* `rough` is for intervals, not points, and for an upper bound needs `can_be_rough`. */
static void bound_excess(const cbma_mixture *mixture, const ptrdiff_t *rows, ptrdiff_t count,
                         int upper, int rough, double *out) {
#define EXCESS(kind, count)                                \
    upper ? kind(mixture, rows + i, count, 1, out + i) : \
            kind(mixture, rows + i, count, 0, out + i)
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4)
        if (rough) EXCESS(rough_excess, 4);
        else EXCESS(tight_excess, 4);
    for (; i < count; i++)
        if (rough) EXCESS(rough_excess, 1);
        else EXCESS(tight_excess, 1);
#undef EXCESS
    if (mixture->slack > 0)
        for (i = 0; i < count; i++) out[i] += upper ? mixture->slack : -mixture->slack;
}

#undef MODEL
#undef SET_MODEL
