/* The tail score: a row's tail probability given the other rows, averaged over the models with the
   weights of loo_score.h. Under one model it is that of Student's t, whose tail beyond a scaled
   residual x is (1 - x^2)^power R(|x|), for a smooth R that cbma/_conjugate/packing.py fits. */

/* A training row's tail is taken to be at least this, so that the two never tie by underflow. */
#define LEAST_TAIL 1e-290

/* -log (1 - x^2)^power */
INLINE vdouble log_rarity(const cbma_models *models, vdouble x) {
    return -models->fit.power * log1p_doubles(larger(-x * x, splat(-1 + 1e-16)));
}

/* R at each of `count` x, which is one or two. */
INLINE void smooth_factors(const cbma_models *models, const vdouble *x, int count, vdouble *out) {
    const double *terms = models->fit.tail_terms;
    vdouble v[2], u[2], square[2], even[2] = {0}, odd[2] = {0};
#define EACH UNROLL for (int j = 0; j < count; j++)
    EACH v[j] = 1 / (1 + terms[0] * smaller(magnitude(x[j]), splat(1)));
    EACH u[j] = (v[j] - 1) * terms[1] + 1, square[j] = u[j] * u[j];
    UNROLL for (int term = CBMA_TAIL_TERMS; term > 0; term -= 2) EACH {
        even[j] = even[j] * square[j] + terms[term];
        odd[j] = odd[j] * square[j] + terms[term + 1];
    }
    EACH out[j] = v[j] * (odd[j] * u[j] + even[j]);
#undef EACH
}

/* The tails below and above two x, given their `log_rarity`. With a `count` of 1 they are equal. */
INLINE void student_tails(const cbma_models *models, const vdouble *x, const vdouble *rarity,
                          int count, double least, vdouble *below, vdouble *above) {
    vdouble factors[2];
    smooth_factors(models, x, count, factors);
    UNROLL for (int j = 0; j < count; j++) {
        vdouble far = larger(factors[j] * exp_doubles(-rarity[j]), splat(least));
        vmask negative = less(x[j], splat(0));
        below[j] = where(negative, far, 1 - far), above[j] = where(negative, 1 - far, far);
    }
    if (count == 1) below[1] = below[0], above[1] = above[0];
}

/* The weighted sum of Student's distribution functions, at t = s sqrt(2 power). */
static double student_mixture(const double *tail_terms, double power, const double *weights,
                              const double *coordinates, ptrdiff_t count) {
    const cbma_models law = {.fit = {.tail_terms = tail_terms, .power = power}};
    vdouble sum = {0}, below[2], above[2];
    for (ptrdiff_t k = 0; k < count; k += DOUBLES) {
        const vdouble s = smaller(larger(load(coordinates + k), splat(-1e150)), splat(1e150));
        const vdouble x = s / root(1 + s * s), rarity = power * log1p_doubles(s * s);
        student_tails(&law, &x, &rarity, 1, 0, below, above);
        sum += load(weights + k) * below[0];
    }
    return total(sum);
}

/* An |x| whose tail is at least this. R falls from a half, so the first step overshoots, and the
   second, with R from there, falls short. Negative where there is none. */
static double residual_with_tail(const cbma_models *models, double tail) {
    vdouble x, factor = splat(0.5);
    for (int step = 0; step < 2; step++) {
        if (!(tail < factor[0])) return -1;
        x = splat(sqrt(-expm1(log(tail / factor[0]) / models->fit.power)));
        smooth_factors(models, &x, 1, &factor);
    }
    return x[0] * (1 - 1e-6);
}

static double normalise_tail(cbma_models *models, double top) {
    double later = 0, log_unit = normalise_loo(models, top);
    for (ptrdiff_t k = (models->row.models - 1) / DOUBLES * DOUBLES; k >= 0; k -= DOUBLES) {
        SET_MODEL(CBMA_WEIGHT, exp_doubles(MODEL(CBMA_LOG_WEIGHT)));
        SET_MODEL(CBMA_LATER_WEIGHT, splat(later += total(MODEL(CBMA_WEIGHT))));
    }
    return log_unit;
}

/* To base 2, and widened for the roundings of the lift, the amplitude, exp2 and the sum. */
INLINE void lifts_to_floats(cbma_models *models, ptrdiff_t k, double log_unit) {
    for (int row = 0; row < 2 * models->fit.kinds; row++) {
        vdouble lift = larger(MODEL(CBMA_LIFT + row) - log_unit, splat(-1e30)) * LOG2_E;
        SET_FLOATS(CBMA_LIFT + row, lift + (row % 2 ? 1 : -1) * (4e-5 + 1e-6 * magnitude(lift)));
    }
}

INLINE double on_side(const cbma_models *models, double below, double above) {
    return models->side == CBMA_LOWER_SIDE   ? below
           : models->side == CBMA_UPPER_SIDE ? above
                                             : lesser(below, above);
}

/* Below this density a y is faint: the lightest model may have all of it. */
#define FAINT_DENSITY 1e-8
/* Bounds over a narrower interval than this are taken in float64. */
#define FLOAT32_WIDTH 1e-3
/* So are those of a row with a greater |a| than this. */
#define WILD_RESIDUAL 0.99f

/* A model this far from its centre, or whose z barely moves with log y, has settled on its limit.
   If another also outweighs it by this much, in logs, it does not count toward a width. */
#define SPENT 1e4
#define OUTWEIGHED 30

/* A vector of models over the interval. */
typedef struct {
    coordinates at;
    vdouble q[2], rarity[2];  /* at its two ends */
    vdouble log_density[2];   /* the model's weight times its density */
} spanned_models;

/* Sets what the training rows need of the next vector of models. */
INLINE spanned_models span_next(cbma_models *models, int ends) {
    const ptrdiff_t k = models->interval.spanned;
    spanned_models own = {.at = span_coordinates(models, k)};
    vdouble p[2];
    span_angles(models, k, &own.at, p, own.q);
    UNROLL for (int side = 0; side < ends; side++)
        own.rarity[1] = own.rarity[side] =
            models->fit.power * log1p_doubles(own.at.s[side] * own.at.s[side]);
    const vdouble decay[2] = {
        larger(own.rarity[0], own.rarity[1]),
        where(own.at.straddles, splat(0), smaller(own.rarity[0], own.rarity[1]))};
    UNROLL for (int high = 0; high < 2; high++) {
        SET_MODEL(CBMA_S_LOW + high, own.at.s[high]);
        SET_MODEL(CBMA_LOG_DENSITY_LOW + high, -decay[high]);
        own.log_density[high] =
            log_base(models, k) + lift_of(models, k, CBMA_ORDINARY_ROW, high) - decay[high];
        SET_MODEL(CBMA_LIFT + high, own.log_density[high]);
        for (int kind = 1; kind < models->fit.kinds; kind++)
            SET_MODEL(CBMA_LIFT + 2 * kind + high,
                      own.log_density[high] + kind_factor(models, k, kind, high));
    }
    angles_to_floats(models, k, less(splat(-INFINITY), own.log_density[1]));
    lifts_to_floats(models, k, 0);
    models->interval.spanned += DOUBLES;
    return own;
}

/* Light models wait until a row's bound reaches them. */
static void span_until(cbma_models *models, ptrdiff_t stop) {
    while (models->interval.spanned < fewer(stop, models->row.models))
        if (models->interval.is_point) span_next(models, 1);
        else span_next(models, 2);
}

INLINE double span_tail_at(cbma_models *models, int ends, double negligible) {
    const int moving = weights_move(models);
    vdouble width = splat(-INFINITY), weights[2] = {0}, belows[2] = {0}, aboves[2] = {0};
    vdouble densities[2] = {0}, top = splat(-1e30);
    double unspanned = 0, most_common = 0;
    for (int j = 0; j < models->fit.transforms; j++) {
        cbma_span *span = models->interval.spans + j;
        most_common = greater(span->common[1], most_common);
        for (int kind = 0; kind < models->fit.kinds; kind++)
            UNROLL for (int high = 0; high < 2; high++)
                span->lift[kind][high] =
                    span->candidate[high] + span->common[high] + span->kind[kind][high];
    }
    set_remainder_factors(models);
    /* The tie tolerance is wider than this, so that leaving it out lowers no rank. */
    models->interval.negligible = negligible = greater(negligible, models->fit.tolerance / 10);
    models->interval.spanned = 0, most_common = moving ? exp(most_common) : 1;
    EACH_VECTOR {
        if (k && k % FLOATS == 0 && total(densities[0]) > FAINT_DENSITY) {
            const double later = MODEL(CBMA_LATER_WEIGHT)[0] * most_common;
            if (later < negligible * on_side(models, total(belows[0]), total(aboves[0]))) {
                unspanned = later;
                break;
            }
        }
        const spanned_models own = span_next(models, ends);
        vdouble below[2], above[2], weight = MODEL(CBMA_WEIGHT);
        student_tails(models, own.q, own.rarity, ends, 0, below, above);
        UNROLL for (int high = 0; high < 2; high++) {
            if (moving) weight = exp_doubles(MODEL(CBMA_LOG_WEIGHT) + SPAN(common[high]));
            weights[high] += weight;
            belows[high] += weight * below[high], aboves[high] += weight * above[!high];
            /* Once the densities are known not to be faint, no more of them matters. */
            if (high < ends && !(total(densities[0]) > FAINT_DENSITY))
                densities[high] += exp_doubles(own.log_density[high]);
        }
        top = larger(own.log_density[1], top);
        const vdouble change = ends == 1 ? splat(0) : SPAN(candidate[1]) - SPAN(candidate[0]);
        const vdouble own_width = where(less(splat(-INFINITY), own.log_density[1]),
                                        span_width(models, &own.at, change), splat(-INFINITY));
        const vmask is_spent = less(splat(SPENT), own.at.reach[0]) |
                               less((own.at.s[1] - own.at.s[0]) * SPENT, change);
        width = larger(where(is_spent, splat(-INFINITY), own_width), width);
        store(models->scratch + k, own_width);
    }
    for (ptrdiff_t k = 0; k < models->interval.spanned; k += DOUBLES) {
        const vmask matters = less(splat(highest(top) - OUTWEIGHED), MODEL(CBMA_LIFT + 1));
        width = larger(where(matters, load(models->scratch + k), splat(-INFINITY)), width);
    }
    UNROLL for (int high = 0; high < 2; high++) {
        const double tail = on_side(models, total(belows[high]), total(aboves[high]));
        models->interval.new_score[high] = (tail + high * unspanned) /
                                           (total(weights[!high]) + unspanned) *
                                           (1 + models->fit.tolerance);
    }
    models->interval.is_point = ends == 1;
    models->interval.is_wide = ends == 1 || highest(width) > 0.1;
    models->interval.in_float32[0] = models->interval.in_float32[1] =
        ends == 1 || highest(width) > FLOAT32_WIDTH;
    /* A row's weights add up to about the candidate's density. Far out that is next to nothing,
       and the lightest model may have all of it. */
    models->interval.is_faint = !(total(densities[0] + densities[1]) > FAINT_DENSITY);
    models->interval.log_remainder_unit = models->interval.is_faint ? highest(top) : 0;
    if (models->interval.is_faint) {
        /* Float32 could not hold these weights, and an excess keeps its sign in any unit. */
        EACH_VECTOR lifts_to_floats(models, k, highest(top));
        for (int kind = 0; kind < models->fit.kinds; kind++)
            models->interval.remainder_factors[kind] *= exp(-highest(top));
    }
    models->interval.harmless_residual = residual_with_tail(models, models->interval.new_score[1]);
    models->interval.least_excess = -INFINITY;
    return highest(width) < 0 ? NAN : highest(width);
}

static double span_tail(cbma_models *models, double negligible) {
    for (int j = 0; j < models->fit.transforms; j++)
        if (models->interval.spans[j].z[0] != models->interval.spans[j].z[1])
            return span_tail_at(models, 2, negligible);
    return span_tail_at(models, 1, negligible);
}

/* Spans an interval far from the predictions, for bounds that only show a row to have more
 * of the tail on that side than the new row.
 *
 * A model's weight for a row times the row's tail is its density at y, times the row's amplitude
 * and R(|x|): the powers of 1 - x^2 cancel. The new row's tail is at most that density without its
 * Jacobian. So the row has the greater tail wherever its weights, which are its leave-one-out
 * terms, add up to less than the least ratio of those two. Models that are too light to double
 * the new row's tail are left out of that. Returns NaN where the ratio is zero.
 */
static double span_far_tail(cbma_models *models, int above) {
    vdouble least = splat(INFINITY), tails = {0}, factor;
    const int moving = weights_move(models);
    double log_left_out = 0;
    const vdouble one = splat(1);
    smooth_factors(models, &one, 1, &factor);
    EACH_VECTOR {
        if (!moving && MODEL(CBMA_LATER_WEIGHT)[0] < total(tails)) {
            log_left_out = log1p(MODEL(CBMA_LATER_WEIGHT)[0] / total(tails));
            break;
        }
        const coordinates at = span_coordinates(models, k);
        /* A model that centres beyond the interval's near end has most of its tail here. */
        const vdouble beyond = larger(above ? -at.s[0] : at.s[1], splat(0));
        vdouble ratio = MODEL(CBMA_NEW_LOG_AMPLITUDE) + MODEL(CBMA_FITTED_LEAST_AMPLITUDE) +
                        SPAN(candidate[0]) - models->fit.power * beyond * beyond;
        /* R(q) is below R(1) / q (Soms, 1976), and a tail is below 1. */
        const vdouble s = smaller(larger(above ? at.s[0] : -at.s[1], splat(0)), splat(1e8));
        ratio += 0.5 * log_normal(larger(s * s / (1 + s * s), factor * factor));
        if (models->fit.kinds > 1) ratio += kind_factor(models, k, CBMA_MIXED_ROWS, 0);
        const vmask has_tail = less(splat(-INFINITY), MODEL(CBMA_LOG_WEIGHT)) &
                               less(splat(-INFINITY), above ? one : SPAN(candidate[1]));
        least = smaller(where(has_tail, ratio, least), least);
        const vdouble far = larger(above ? at.s[1] : -at.s[0], splat(0));
        const vdouble tail = factor * exp_doubles(-models->fit.power * far * far);
        tails += where(has_tail, MODEL(CBMA_WEIGHT) * tail, splat(0));
    }
    const double log_ratio = -highest(-least) - log_left_out - 0.01;
    return fabs(log_ratio) < 600 ? span_t_terms(models, log_ratio) : NAN;
}

/* Tightens the bounds on a row's `log_rarity`, as it enters the row's weight. */
INLINE void tighten_gains(const cbma_models *models, ptrdiff_t k, const double *pair,
                          vdouble *gain) {
    const vdouble low = log_t_term(models, pair, MODEL(CBMA_S_LOW), MODEL(CBMA_S_HIGH), 0);
    const vdouble high = log_t_term(models, pair, MODEL(CBMA_S_LOW), MODEL(CBMA_S_HIGH), 1);
    gain[0] = larger(low - MODEL(CBMA_LOG_DENSITY_LOW) - 1e-7, gain[0]);
    gain[1] = smaller(high - MODEL(CBMA_LOG_DENSITY_HIGH) + 1e-7, gain[1]);
}

/* A bound on one row's excess: the weighted mean of its tail less the new row's, on the side where
   that is least. Weights are scaled by the row's largest so far, since an outlier's are vast. */
INLINE double tail_excess(cbma_models *models, ptrdiff_t row, int ends, int upper) {
    const double own = models->interval.new_score[!upper];
    vdouble sums[2] = {0}, weights = {0};
    double unit = -INFINITY, remainder = 0;
    for (ptrdiff_t k = 0, look = run_stop(models, 0, 0); k < models->row.models; k += DOUBLES) {
        if (k == look) {
            const double log_ratio = models->interval.log_remainder_unit - unit;
            const double left = remainder_of(models, k, row) * exp(log_ratio);
            if (left < models->interval.negligible * own * total(weights) && log_ratio > -600) {
                remainder = upper ? left : -left * models->interval.new_score[1];
                break;
            }
            look = run_stop(models, k, k / 4);
        }
        if (k % FLOATS == 0) span_until(models, k + FLOATS), pair_nodes(models, k, &row, 1, 0);
        const double *pair = pairs_of(models, k, row);
        vdouble middle, radius;
        residual_range(models, k, pair, &middle, &radius);
        vdouble x[2] = {middle, middle};
        if (ends == 2) {
#define MOST(plane, radius) \
    (magnitude(load(pair + plane * CBMA_TILE)) + load(pair + radius * CBMA_TILE))
            const vdouble a = MOST(CBMA_A, CBMA_A_RADIUS), b = MOST(CBMA_B, CBMA_B_RADIUS);
#undef MOST
            const vdouble most = root(a * a + b * b);
            x[0] = larger(middle - radius, -most), x[1] = smaller(middle + radius, most);
        }
        vdouble rarity[2], below[2], above[2];
        UNROLL for (int j = 0; j < ends; j++) rarity[1] = rarity[j] = log_rarity(models, x[j]);
        vmask straddles = less(x[0], splat(0)) & less(splat(0), x[1]);
        vdouble gain[2] = {where(straddles, splat(0), smaller(rarity[0], rarity[1])),
                           larger(rarity[0], rarity[1])};
        if (ends == 2 && row < models->fit.rows) tighten_gains(models, k, pair, gain);
        vdouble low = MODEL(lift_row(models, row, 0)) + gain[0] +
                      load(pair + CBMA_LEAST_PAIR_AMPLITUDE * CBMA_TILE);
        vdouble high = MODEL(lift_row(models, row, 1)) + gain[1] +
                       load(pair + CBMA_PAIR_AMPLITUDE * CBMA_TILE);
        if (lane_bits(less(splat(unit), high))) {
            const double fall = unit - highest(high), shrink = exp(fall);
            /* Raising a tiny upper bound keeps it true, and keeps its sign from underflowing. */
            const double raised = ends == 1 ? shrink : exp(greater(fall, -300));
            const vdouble sign = splat(upper ? 1 : -1);
            UNROLL for (int side = 0; side < 2; side++)
                sums[side] *=
                    where(less(splat(0), sign * sums[side]), splat(raised), splat(shrink));
            weights *= shrink, unit = highest(high);
        }
        if (unit == -INFINITY) continue;
        student_tails(models, x, rarity, ends, LEAST_TAIL, below, above);
        low -= unit, high -= unit;
        high = where(less(low, high), larger(high, splat(-300)), high);
        const vdouble most = exp_doubles(high), least = ends == 1 ? most : exp_doubles(low);
        const vdouble gaps[2] = {below[upper] - own, above[!upper] - own};
        UNROLL for (int side = 0; side < 2; side++)
            sums[side] += upper ? larger(gaps[side] * least, gaps[side] * most)
                                : smaller(gaps[side] * least, gaps[side] * most);
        weights += most;
    }
    return (on_side(models, total(sums[0]), total(sums[1])) + remainder) / total(weights);
}

/* A node's running sums in float32, where weights are not rescaled. */
typedef struct {
    vfloat gaps[2], weights;
} tail_sums;

/* Adds a block's weighted tails, less the new row's `own`, on each side. False for a row that needs
   float64. */
INLINE int add_tails(const cbma_models *models, ptrdiff_t k, ptrdiff_t row, int upper, float own,
                     tail_sums *sums) {
    const double *terms = models->fit.tail_terms + 2 + CBMA_TAIL_TERMS;
    const float power = models->fit.power, harmless = models->interval.harmless_residual;
    const float scale = models->fit.tail_terms[0], slope = models->fit.tail_terms[1];
    /* Covers the short polynomial, and the roundings of a rarity up to 43. */
    const float error = terms[0] + 1e-4, least = 0x1p-42f;
    /* The most tail that is left beyond the largest |x| below. */
    const float clipped = power < 3 ? 3e-6f : least;
    const float *pair = pair_floats_of(models, k, row);
    const vfloat a = load_floats(pair + CBMA_A * FLOATS);
    if (lanes_above(magnitude_floats(a), WILD_RESIDUAL) && row < models->fit.rows) return 0;
    vfloat middle, radius;
    residual_range_floats(models, k, pair, &middle, &radius);
    const vfloat reach = magnitude_floats(middle) + radius;
    /* Over a wide interval, light models that can only add to a lower bound are left out. */
    if (!upper && k && models->interval.is_wide && !models->interval.is_faint &&
        !lanes_above(reach, harmless))
        return 1;

    /* The tail below rises with x, and the tail above is that below -x. */
    const vfloat x[2] = {upper ? middle + radius : middle - radius,
                         upper ? radius - middle : -middle - radius};
    vfloat rarity[2], factor[2], powers[4];
    UNROLL for (int j = 0; j < 2; j++) {
        vfloat size = smaller_floats(magnitude_floats(x[j]), splat_floats(1 - 1e-6f));
        vfloat v = 1 / (1 + scale * size), at = (v - 1) * slope + 1, sum = {0};
        UNROLL for (int term = CBMA_FLOAT_TAIL_TERMS; term > 0; term--)
            sum = sum * at + (float)terms[term];
        rarity[j] = -power * log2_1p_floats(-size * size);
        factor[j] = v * sum, powers[j] = -rarity[j];
    }
    const vfloat amplitude = load_floats(pair + CBMA_PAIR_AMPLITUDE * FLOATS);
    const vfloat nearest = by_sign(magnitude_floats(middle) - radius, splat_floats(0),
                                   smaller_floats(rarity[0], rarity[1]));
    /* Where 1 - x^2 may be lost in its own rounding, a weight has no upper bound. */
    const vfloat lost = reach - (1 - 1e-4f);
    powers[2] = MODEL_FLOATS(lift_row(models, row, 0)) + nearest * (1 - 1e-5f) +
                load_floats(pair + CBMA_LEAST_PAIR_AMPLITUDE * FLOATS);
    powers[3] = MODEL_FLOATS(lift_row(models, row, 1)) + amplitude +
                larger_floats(rarity[0], rarity[1]) * (1 + 1e-5f);
    powers[2] = smaller_floats(powers[2], splat_floats(40));
    powers[3] = by_sign(larger_floats(powers[3] - 40, lost), powers[3], splat_floats(120));
    exp2_abreast(powers, 4);
    const vfloat weight_low = larger_floats(powers[2] - least, splat_floats(0));
    sums->weights += weight_low;
    UNROLL for (int j = 0; j < 2; j++) {
        vfloat far = factor[j] * powers[j], margin = far * error + clipped;
        vfloat tail = by_sign(x[j], far, 1 - far);
        vfloat gap =
            (upper ? tail + margin : larger_floats(tail - margin, splat_floats(0))) - own;
        if (!upper) gap = by_sign(reach - harmless, larger_floats(gap, splat_floats(0)), gap);
        sums->gaps[j] += gap * (upper ? by_sign(gap, weight_low, powers[3])
                                      : by_sign(gap, powers[3], weight_low));
    }
    return 1;
}

/* Bounds with the sign of `tail_excess`, or NaN for a row that needs float64. Each stops as soon as
   its node's remainder shows that the sign will settle it, or will not. The nodes go abreast, so
   that their latencies overlap. */
INLINE void tail_excess_floats(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count,
                               int upper, double *excess) {
    const float own = upper
                          ? models->interval.new_score[0] * (1 - 1e-5)
                          : fmax(fmin(models->interval.new_score[1] * (1 + 1e-5), 1.001), 0x1p-70);
    const int hasty =
        models->interval.is_wide && !models->interval.is_point && !models->interval.is_faint;
    tail_sums sums[CBMA_NODE_RUN];
    ptrdiff_t places[CBMA_NODE_RUN], listed = count;
    for (ptrdiff_t i = 0; i < count; i++) places[i] = i, sums[i] = (tail_sums){0}, excess[i] = 0;
    for (ptrdiff_t first = 0, stop; listed; first = stop) {
        stop = run_stop(models, first, first / 3);
        if (models->interval.spanned < stop) span_until(models, stop);
        for (ptrdiff_t j = 0; j < listed; j++)
            for (ptrdiff_t k = first; k < stop; k += FLOATS)
                pair_nodes(models, k, nodes + places[j], 1, 1);
        for (ptrdiff_t j = 0; j < listed; j++)
            for (ptrdiff_t k = first, i = places[j]; k < stop; k += FLOATS)
                if (!add_tails(models, k, nodes[i], upper, own, sums + i)) excess[i] = NAN;
        ptrdiff_t kept = 0;
        for (ptrdiff_t j = 0; j < listed; j++) {
            const ptrdiff_t i = places[j];
            if (isnan(excess[i])) continue;
            const double sum = on_side(models, total_in_float32(sums[i].gaps[0]),
                                       total_in_float32(sums[i].gaps[1]));
            const double remainder = remainder_of(models, stop, nodes[i]);
            const double low = sum - (models->interval.new_score[1] + 1e-300) * remainder,
                         high = sum + remainder;
            /* A sum of zero says nothing where the models' weights have underflowed. */
            excess[i] = upper ? high + 1e-30 : low;
            /* Over a wide interval, the light models are unlikely to overturn the heavy ones. */
            const double against =
                3 * (upper ? sum : -sum) * (remainder_of(models, 0, nodes[i]) - remainder);
            const int hopeless = hasty & (against > remainder * own * total_in_float32(sums[i].weights));
            places[kept] = i, kept += !(low > 0) & !(high < 0) & !hopeless;
        }
        listed = stop < models->row.models ? kept : 0;
    }
}

static void bound_tail_excess(cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                              int upper, int in_float32, double *excess) {
    claim_slots(models, rows, count);
    if (in_float32 && upper) tail_excess_floats(models, rows, count, 1, excess);
    else if (in_float32) tail_excess_floats(models, rows, count, 0, excess);
    for (ptrdiff_t i = 0; i < count; i++) {
        const int is_row = rows[i] < models->fit.rows;
        if (in_float32) {
            const int settled = upper ? excess[i] <= 0 : excess[i] >= 0;
            const int is_delicate = models->interval.is_faint && !models->interval.is_wide;
            const int worth_retrying = is_row && (is_delicate || models->interval.is_thorough);
            if (settled || !(worth_retrying || isnan(excess[i]))) continue;
        }
        excess[i] = models->interval.is_point && is_row ? tail_excess(models, rows[i], 1, upper)
                                               : tail_excess(models, rows[i], 2, upper);
    }
}

static void bound_tail(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count, int upper,
                       double *excess) {
    bound_tail_excess(models, nodes, count, upper, models->interval.in_float32[upper], excess);
}

static void measure_tail(cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                         double *excess) {
    bound_tail_excess(models, rows, count, 1, 0, excess);
}

/* A row with the greater tail on the far side has the lesser on the other. So where the set is
   open on this side, what would rule a row out shows that it counts. */
static void bound_far_tail(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count, int upper,
                           double *excess) {
    bound_loo(models, nodes, count, 0, excess);
    for (ptrdiff_t i = 0; upper && i < count; i++) excess[i] = -excess[i];
}

static const cbma_score tail_score = {
    .name = "tail",
    .by_tails = 1,
    .weigh = weigh_loo,
    .normalise = normalise_tail,
    .span = span_tail,
    .bound = bound_tail,
    .measure = measure_tail,
    .span_far = span_far_tail,
    .bound_far = bound_far_tail,
};
