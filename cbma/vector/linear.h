/* The inner loops of the conjugate linear models, on the types of linear_types.h. */

#define MODEL(row) load(mixture->model + (row) * mixture->stride + k)
#define SET_MODEL(row, value) store(mixture->model + (row) * mixture->stride + k, value)

/* 1 / sqrt(1 + h) for a leverage h, by Newton's steps from a parabola: no division needed. */
INLINE vdouble leverage_factor(vdouble leverage) {
    vdouble x = 1 + leverage, y = (0.14496475 * x - 0.72223657) * x + 1.57368075;
    UNROLL for (int step = 0; step < 3; step++) y += y * (0.5 - 0.5 * x * y * y);
    return y;
}

/* The rank-one update of one vector of (row, model) pairs. `model` holds the first table rows. */
INLINE void update_pair(const vdouble *model, vdouble t, const double *training, ptrdiff_t plane,
                        vdouble *a, vdouble *b, vdouble *amplitude) {
    vdouble w = load(training + CBMA_WHITENING * plane);
    vdouble drop = w * w * (model[CBMA_MEAN_LEVERAGE] + model[CBMA_GAIN] * t * t);
    vdouble leverage = load(training + CBMA_LEVERAGE * plane) - drop;
    vdouble factor = leverage_factor(smaller(larger(leverage, splat(0)), splat(1)));
    vdouble moved = w * (model[CBMA_MEAN_OFFSET] + model[CBMA_OFFSET] * t);
    *a = (load(training + CBMA_RESIDUAL * plane) - moved) * model[CBMA_A_UNIT] * factor;
    *b = -w * (model[CBMA_MEAN_GAIN] + model[CBMA_GAIN] * t) * model[CBMA_B_UNIT] * factor;
    *amplitude = load(training + CBMA_JACOBIAN * plane) * factor;
}

/* Fills `pairs` for the vector of models that starts at k. */
static void pair_models(cbma_mixture *mixture, ptrdiff_t k) {
    const ptrdiff_t stride = mixture->stride, row_stride = mixture->row_stride;
    const ptrdiff_t plane = row_stride * stride, dimensions = mixture->dimensions;
    const double *basis = mixture->basis, *training = mixture->training + k;
    const double *direction = mixture->direction + k;
    double *pairs = mixture->pairs + k;
    vdouble model[CBMA_B_UNIT + 1];
    UNROLL for (int row = 0; row <= CBMA_B_UNIT; row++) model[row] = MODEL(row);
    for (ptrdiff_t i = 0; i < row_stride; i += 4) {
        vdouble t[4] = {0}, a, b, amplitude;
        for (ptrdiff_t j = 0; j < dimensions; j++)
            UNROLL for (int r = 0; r < 4; r++)
                t[r] += basis[j * row_stride + i + r] * load(direction + j * stride);
        UNROLL for (int r = 0; r < 4; r++) {
            update_pair(model, t[r], training + (i + r) * stride, plane, &a, &b, &amplitude);
            store(pairs + CBMA_A * plane + (i + r) * stride, a);
            store(pairs + CBMA_B * plane + (i + r) * stride, b);
            store(pairs + CBMA_AMPLITUDE * plane + (i + r) * stride, amplitude);
        }
    }
    mixture->paired[k] = 1;
}

/* Bounds everything that the training rows share over one interval of y, which may be a point.
 *
 * With `unweighted`, each model's weight is only known to be positive: a row is then settled
 * where all models agree on it. A model is skipped where its terms, in all, could not move any
 * row's excess by more than `negligible` times the new row's score; `slack` keeps the account.
 * Returns the interval's width in predictive scales, the most over the models.
 */
static double span_models(cbma_mixture *mixture, int unweighted, double negligible) {
    const double power = mixture->power;
    vdouble top = splat(-INFINITY), width = splat(0);
    for (ptrdiff_t k = 0; k < mixture->models; k += DOUBLES) {
        vdouble ends[2], p[2], log_sum[2], log_new[2];
        UNROLL for (int side = 0; side < 2; side++) {
            vdouble s = (MODEL(CBMA_Z_LEFT + side) - MODEL(CBMA_ORIGIN)) * MODEL(CBMA_SLOPE);
            ends[side] = smaller(larger(s, splat(-1e150)), splat(1e150));
            p[side] = 1 / root(1 + ends[side] * ends[side]);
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
            log_sum[far] = power * log1p_doubles(reach[far] * reach[far]);
            log_new[far] = MODEL(CBMA_NEW_LOG_AMPLITUDE) -
                           power * log1p_small(MODEL(CBMA_NEW_B2) * q * q);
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
        vdouble scales = (ends[1] - ends[0]) / larger(reach[0] / 8, splat(1 / sqrt(2 * power)));
        width = larger(where(alive, larger(scales, steepest - flattest), splat(0)), width);
    }

    const double unit = highest(top);
    vdouble least = splat(0);
    for (ptrdiff_t k = 0; k < mixture->models; k += DOUBLES) {
        vmask alive = less(splat(-INFINITY), MODEL(CBMA_NEW_TERM));
        /* Raising a tiny upper bound keeps it true, and keeps its sign from underflowing. */
        vdouble high = MODEL(CBMA_NEW_TERM) - unit;
        if (highest(width) > 0) high = larger(high, splat(-600));
        vdouble term = where(alive, exp_doubles(high), splat(0));
        vdouble shrink = where(alive, exp_doubles(MODEL(CBMA_SHRINK) - unit - high), splat(0));
        SET_MODEL(CBMA_NEW_TERM, term * (1 + mixture->tolerance));
        SET_MODEL(CBMA_SHRINK, shrink);
        SET_MODEL(CBMA_LIFT_HIGH, where(alive, high - MODEL(CBMA_LIFT_HIGH), splat(-INFINITY)));
        SET_MODEL(CBMA_LIFT_LOW, where(alive, high - MODEL(CBMA_LIFT_LOW), splat(-INFINITY)));
        least += term * shrink;
    }

    mixture->new_score = total(least);
    mixture->heavy_count = 0;
    mixture->slack = 0;
    /* The models are sorted by their training weight, so the budget goes to the lightest. */
    for (ptrdiff_t k = (mixture->models - 1) / DOUBLES * DOUBLES; k >= 0; k -= DOUBLES) {
        /* No amplitude is above 1. */
        double most = total(larger(exp_doubles(MODEL(CBMA_LIFT_HIGH)), MODEL(CBMA_NEW_TERM)));
        if (mixture->slack + most <= negligible * mixture->new_score) mixture->slack += most;
        else {
            mixture->heavy[mixture->heavy_count++] = k;
            if (!mixture->paired[k]) pair_models(mixture, k);
        }
    }
    return unit == -INFINITY ? NAN : highest(width);
}

INLINE void bound_excess_as(const cbma_mixture *mixture, const ptrdiff_t *rows, int count,
                            int upper, double *out) {
    const ptrdiff_t plane = mixture->row_stride * mixture->stride;
    vdouble sums[4] = {0};
    for (ptrdiff_t block = 0; block < mixture->heavy_count; block++) {
        const ptrdiff_t k = mixture->heavy[block];
        vdouble logs[4];
        UNROLL for (int r = 0; r < count; r++) {
            const double *pair = mixture->pairs + rows[r] * mixture->stride + k;
            vdouble a = load(pair + CBMA_A * plane), b = load(pair + CBMA_B * plane);
            vdouble middle = magnitude(a * MODEL(CBMA_P_MIDDLE) + b * MODEL(CBMA_Q_MIDDLE));
            vdouble radius = magnitude(a) * MODEL(CBMA_P_RADIUS) + magnitude(b) * MODEL(CBMA_Q_RADIUS);
            /* A squared residual never exceeds the sum of squares, so x is at most 1. */
            vdouble x = smaller(upper ? larger(middle - radius, splat(0)) : middle + radius, splat(1));
            logs[r] = log1p_small(x * x);
        }
        UNROLL for (int r = 0; r < count; r++) {
            const double *pair = mixture->pairs + rows[r] * mixture->stride + k;
            vdouble lift = MODEL(upper ? CBMA_LIFT_HIGH : CBMA_LIFT_LOW) - mixture->power * logs[r];
            vdouble term = where(less(lift, splat(-700)), splat(0), exp_within(lift, -700, 690));
            term = load(pair + CBMA_AMPLITUDE * plane) * term - MODEL(CBMA_NEW_TERM);
            vdouble shrunk = term * MODEL(CBMA_SHRINK);
            sums[r] += upper ? larger(term, shrunk) : smaller(term, shrunk);
        }
    }
    UNROLL for (int r = 0; r < count; r++)
        out[r] = total(sums[r]) + (upper ? mixture->slack : -mixture->slack);
}

/* A bound, over the spanned interval, on each listed row's score less the new row's. The row
   counts toward the rank where this excess is at most zero. */
static void bound_excess(const cbma_mixture *mixture, const ptrdiff_t *rows, ptrdiff_t count,
                         int upper, double *out) {
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4)
        if (upper) bound_excess_as(mixture, rows + i, 4, 1, out + i);
        else bound_excess_as(mixture, rows + i, 4, 0, out + i);
    for (; i < count; i++) bound_excess_as(mixture, rows + i, 1, upper, out + i);
}

/* For one untransformed model (stride 1), row i counts where a quadratic in s is not negative.
   Writes where each row starts and stops counting, or +inf, and returns the count at -inf. */
static ptrdiff_t solve_rows(const cbma_mixture *mixture, double *starts, double *stops) {
    const ptrdiff_t row_stride = mixture->row_stride;
    const double new_log = mixture->model[CBMA_NEW_LOG_AMPLITUDE] + log1p(mixture->tolerance);
    const double inverse_power = 1 / mixture->power, new_b2 = mixture->model[CBMA_NEW_B2];
    double *pairs = mixture->pairs;
    vdouble model[CBMA_B_UNIT + 1];
    UNROLL for (int row = 0; row <= CBMA_B_UNIT; row++) model[row] = splat(mixture->model[row]);
    /* Three short loops, since one long one would wait on its own latency. */
    for (ptrdiff_t i = 0; i < row_stride; i += DOUBLES) {
        vdouble t = {0}, a, b, amplitude;
        for (ptrdiff_t j = 0; j < mixture->dimensions; j++)
            t += mixture->direction[j] * load(mixture->basis + j * row_stride + i);
        update_pair(model, t, mixture->training + i, row_stride, &a, &b, &amplitude);
        store(pairs + CBMA_A * row_stride + i, a);
        store(pairs + CBMA_B * row_stride + i, b);
        store(pairs + CBMA_AMPLITUDE * row_stride + i, amplitude);
    }
    double *ratios = pairs + CBMA_AMPLITUDE * row_stride;
    for (ptrdiff_t i = 0; i < row_stride; i += DOUBLES)
        store(ratios + i, expm1_doubles((new_log - log_doubles(load(ratios + i))) * inverse_power));
    ptrdiff_t counted = 0;
    for (ptrdiff_t i = 0; i < mixture->rows; i += DOUBLES) {
        vdouble a = load(pairs + CBMA_A * row_stride + i), b = load(pairs + CBMA_B * row_stride + i);
        vdouble excess = load(ratios + i), ratio = 1 + excess;
        vdouble square = excess + (ratio * b * b - new_b2), constant = excess + ratio * a * a;
        vdouble half = ratio * a * b;
        square = where(less(splat(0), magnitude(square)), square, splat(-1e-300));
        vdouble discriminant = half * half - square * constant;
        vmask crosses = less(splat(0), discriminant), convex = less(splat(0), square);
        /* The form of the roots that never subtracts two close numbers. */
        vdouble spread = root(larger(discriminant, splat(0)));
        vdouble pivot = where(less(half, splat(0)), spread - half, -spread - half);
        vdouble one = pivot / square, other = constant / pivot;
        vdouble low = where(crosses, smaller(one, other), splat(INFINITY));
        vdouble high = where(crosses, larger(one, other), splat(INFINITY));
        store(starts + i, where(convex, high, low));
        store(stops + i, where(convex, low, high));
        unsigned real = (1u << fewer(DOUBLES, mixture->rows - i)) - 1;
        counted += __builtin_popcount(lane_bits(convex) & real);
    }
    return counted;
}

#undef MODEL
#undef SET_MODEL
