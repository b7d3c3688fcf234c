/* The tail score: a row's tail probability given the other rows, averaged over the models with the
   weights of loo_score.h. Under one model it is that of Student's t, whose tail beyond a scaled
   residual x is (1 - x^2)^power R(|x|), for a smooth R that cbma/_conjugate/student.py fits. */

/* A training row's tail is taken to be at least this, so that the two never tie by underflow. */
#define LEAST_TAIL 1e-290

/* -log (1 - x^2)^power */
INLINE vdouble log_rarity(const cbma_models *models, vdouble x) {
    return -models->power * log1p_doubles(larger(-x * x, splat(-1 + 1e-16)));
}

/* R at each of `count` x, which is one or two. */
INLINE void smooth_factors(const cbma_models *models, const vdouble *x, int count, vdouble *out) {
    const double *terms = models->tail_terms;
    vdouble v[2], node[2], square[2], even[2] = {0}, odd[2] = {0};
#define EACH UNROLL for (int j = 0; j < count; j++)
    EACH v[j] = 1 / (1 + terms[0] * smaller(magnitude(x[j]), splat(1)));
    EACH node[j] = (v[j] - 1) * terms[1] + 1, square[j] = node[j] * node[j];
    UNROLL for (int term = CBMA_TAIL_TERMS; term > 0; term -= 2) EACH {
        even[j] = even[j] * square[j] + terms[term];
        odd[j] = odd[j] * square[j] + terms[term + 1];
    }
    EACH out[j] = v[j] * (odd[j] * node[j] + even[j]);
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
    const cbma_models law = {.tail_terms = tail_terms, .power = power};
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
        x = splat(sqrt(-expm1(log(tail / factor[0]) / models->power)));
        smooth_factors(models, &x, 1, &factor);
    }
    return x[0] * (1 - 1e-6);
}

INLINE double span_tail_at(cbma_models *models, int ends, double negligible) {
    const int moving = weights_move(models);
    vdouble width = splat(-INFINITY), weights[2] = {0}, belows[2] = {0}, aboves[2] = {0};
    vdouble densities[2] = {0};
    EACH_VECTOR {
        const coordinates at = span_coordinates(models, k);
        const vdouble candidate[2] = {SPAN(candidate[0]), SPAN(candidate[1])};
        vdouble p[2], q[2], rarity[2], below[2], above[2], shared[2], common[2] = {0};
        if (moving) common[0] = SPAN(common[0]), common[1] = SPAN(common[1]);
        span_angles(models, k, &at, p, q);
        UNROLL for (int side = 0; side < ends; side++)
            rarity[1] = rarity[side] = models->power * log1p_doubles(at.s[side] * at.s[side]);
        student_tails(models, q, rarity, ends, 0, below, above);
        const vdouble decay[2] = {larger(rarity[0], rarity[1]),
                                  where(at.straddles, splat(0), smaller(rarity[0], rarity[1]))};
        const vdouble base = MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_NEW_LOG_AMPLITUDE);
        vdouble weight = exp_doubles(MODEL(CBMA_LOG_WEIGHT) + common[0]);
        UNROLL for (int high = 0; high < 2; high++) {
            if (high && moving) weight = exp_doubles(MODEL(CBMA_LOG_WEIGHT) + common[1]);
            weights[high] += weight;
            belows[high] += weight * below[high], aboves[high] += weight * above[!high];
            shared[high] = base + common[high] + candidate[high] - decay[high];
            if (high < ends) densities[high] += exp_doubles(shared[high]);
        }
        const vmask alive = less(splat(-INFINITY), shared[1]);
        const vdouble log_most =
            set_lifts(models, k, shared) + decay[1] - base + MODEL(CBMA_LOG_PEAK);
        store(models->scratch + k,
              where(alive, exp_within(log_most, -690, 690), splat(0)));
        angles_to_floats(models, k, alive);
        lifts_to_floats(models, k);
        vdouble change = candidate[1] - candidate[0];
        width = larger(where(alive, span_width(models, &at, change), splat(-INFINITY)), width);
    }
    UNROLL for (int high = 0; high < 2; high++) {
        const double below = total(belows[high]), above = total(aboves[high]);
        const double tail = models->side == CBMA_LOWER_SIDE   ? below
                            : models->side == CBMA_UPPER_SIDE ? above
                                                              : fmin(below, above);
        models->new_score[high] = tail / total(weights[!high]) * (1 + models->tolerance);
    }
    /* A row's weights add up to about the candidate's density. Far out that is next to nothing,
       and the lightest model may have all of it. */
    choose_heavy(models, models->scratch, models->scratch,
                 negligible * fmin(total(densities[0]), 1));
    models->is_point = ends == 1;
    models->is_wide = ends == 1 || highest(width) > 0.3;
    models->is_faint = total(densities[1]) < 1e-8;
    models->fits_float32 = models->new_score[1] < 2;
    models->harmless_residual = residual_with_tail(models, models->new_score[1]);
    models->least_excess = -INFINITY;
    return highest(width) < 0 ? NAN : highest(width);
}

static double span_tail(cbma_models *models, double negligible) {
    for (int j = 0; j < models->transforms; j++)
        if (models->spans[j].z[0] != models->spans[j].z[1])
            return span_tail_at(models, 2, negligible);
    return span_tail_at(models, 1, negligible);
}

INLINE double on_side(const cbma_models *models, double below, double above) {
    return models->side == CBMA_LOWER_SIDE   ? below
           : models->side == CBMA_UPPER_SIDE ? above
                                             : fmin(below, above);
}

/* The most that the skipped models could move a row's weighted sum, up or down. */
INLINE double skipped_tails(const cbma_models *models, int upper) {
    return upper ? models->skipped : -models->skipped * models->new_score[1];
}

/* A bound on one row's excess: the weighted mean of its tail less the new row's, on the side where
   that is least. The weights are scaled by the row's own largest, since an outlier's are vast. */
INLINE double tail_excess(const cbma_models *models, ptrdiff_t row, int ends, int upper) {
    enum { X = 0, RARITY = 2, LOG_WEIGHT = 4 };
#define HELD(what) (models->scratch + (what) * models->stride + k)
#define EACH_HEAVY_VECTOR                                         \
    for (ptrdiff_t half = 0, k; half < 2 * models->heavy_count; half++) \
        if ((k = models->heavy[half / 2] + half % 2 * DOUBLES) < models->models)
    vdouble top = splat(-INFINITY);
    EACH_HEAVY_VECTOR {
        const double *pair = pairs_of(models, k, row);
        vdouble a = load(pair + CBMA_A * CBMA_TILE), b = load(pair + CBMA_B * CBMA_TILE);
        vdouble middle = a * MODEL(CBMA_P_MIDDLE) + b * MODEL(CBMA_Q_MIDDLE);
        vdouble radius = magnitude(a) * MODEL(CBMA_P_RADIUS) + magnitude(b) * MODEL(CBMA_Q_RADIUS);
        vdouble x[2] = {middle, middle}, most = root(a * a + b * b);
        if (ends == 2) x[0] = larger(middle - radius, -most), x[1] = smaller(middle + radius, most);
        vdouble rarity[2];
        UNROLL for (int j = 0; j < ends; j++) rarity[1] = rarity[j] = log_rarity(models, x[j]);
        vmask straddles = less(x[0], splat(0)) & less(splat(0), x[1]);
        vdouble gain[2] = {where(straddles, splat(0), smaller(rarity[0], rarity[1])),
                           larger(rarity[0], rarity[1])};
        UNROLL for (int j = 0; j < 2; j++) {
            store(HELD(X + j), x[j]);
            store(HELD(RARITY + j), rarity[j]);
            store(HELD(LOG_WEIGHT + j), MODEL(lift_row(models, row, j)) + gain[j] +
                                            load(pair + CBMA_PAIR_AMPLITUDE * CBMA_TILE));
        }
        top = larger(load(HELD(LOG_WEIGHT + 1)), top);
    }
    const double unit = highest(top), own = models->new_score[!upper];
    vdouble sums[2] = {0}, weights = {0};
    EACH_HEAVY_VECTOR {
        const vdouble x[2] = {load(HELD(X)), load(HELD(X + 1))};
        const vdouble rarity[2] = {load(HELD(RARITY)), load(HELD(RARITY + 1))};
        vdouble below[2], above[2], high = load(HELD(LOG_WEIGHT + 1)) - unit;
        student_tails(models, x, rarity, ends, LEAST_TAIL, below, above);
        /* Raising a tiny upper bound keeps it true, and keeps its sign from underflowing. */
        vdouble low = load(HELD(LOG_WEIGHT)) - unit;
        high = where(less(low, high), larger(high, splat(-300)), high);
        vdouble most = exp_doubles(high), least = ends == 1 ? most : exp_doubles(low);
        const vdouble gaps[2] = {below[upper] - own, above[!upper] - own};
        UNROLL for (int side = 0; side < 2; side++)
            sums[side] += upper ? larger(gaps[side] * least, gaps[side] * most)
                                : smaller(gaps[side] * least, gaps[side] * most);
        weights += most;
    }
    const double rest =
        models->skipped > 0 ? skipped_tails(models, upper) * exp(fmin(-unit, 700)) : 0;
    return (on_side(models, total(sums[0]), total(sums[1])) + rest) / total(weights);
#undef EACH_HEAVY_VECTOR
#undef HELD
}

/* A bound with the sign of `tail_excess`, in float32, where weights are not rescaled. */
INLINE double tail_excess_floats(const cbma_models *models, ptrdiff_t row, int upper) {
    const double *terms = models->tail_terms + 2 + CBMA_TAIL_TERMS;
    const float power = models->power, harmless = models->harmless_residual;
    const float scale = models->tail_terms[0], slope = models->tail_terms[1];
    /* Covers the short polynomial, and the roundings of a rarity up to 43. */
    const float error = terms[0] + 1e-4, least = 0x1p-42f;
    /* The most tail that is left beyond the largest |x| below. */
    const float clipped = power < 3 ? 3e-6f : least;
    const float own = models->new_score[!upper] * (upper ? 1 - 1e-5 : 1 + 1e-5);
    const int lifts[2] = {lift_row(models, row, 0), lift_row(models, row, 1)};
    /* Over a wide interval, light models that can only add to a lower bound are left out. */
    const ptrdiff_t always = models->is_wide ? FLOATS : models->models;
    vfloat sums[2] = {0};
    for (ptrdiff_t place = 0; place < models->heavy_count; place++) {
        const ptrdiff_t k = models->heavy[place];
        const float *pair = pair_floats_of(models, k, row);
        vfloat a = load_floats(pair + CBMA_A * FLOATS), b = load_floats(pair + CBMA_B * FLOATS);
        vfloat middle = a * MODEL_FLOATS(CBMA_P_MIDDLE) + b * MODEL_FLOATS(CBMA_Q_MIDDLE);
        vfloat radius = magnitude_floats(a) * MODEL_FLOATS(CBMA_P_RADIUS) +
                        magnitude_floats(b) * MODEL_FLOATS(CBMA_Q_RADIUS);
        const vfloat reach = magnitude_floats(middle) + radius;
        if (!upper && k >= always && !any_above(reach, harmless)) continue;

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
        powers[2] = MODEL_FLOATS(lifts[0]) + amplitude + nearest * (1 - 1e-5f);
        powers[3] = MODEL_FLOATS(lifts[1]) + amplitude +
                    larger_floats(rarity[0], rarity[1]) * (1 + 1e-5f);
        powers[2] = smaller_floats(powers[2], splat_floats(40));
        powers[3] = by_sign(larger_floats(powers[3] - 40, lost), powers[3], splat_floats(120));
        exp2_abreast(powers, 4);
        const vfloat weight_low = larger_floats(powers[2] - least, splat_floats(0));
        UNROLL for (int j = 0; j < 2; j++) {
            vfloat far = factor[j] * powers[j], margin = far * error + clipped;
            vfloat tail = by_sign(x[j], far, 1 - far);
            vfloat gap = (upper ? tail + margin : tail - margin) - own;
            if (!upper) gap = by_sign(reach - harmless, larger_floats(gap, splat_floats(0)), gap);
            sums[j] += gap * (upper ? by_sign(gap, weight_low, powers[3])
                                    : by_sign(gap, powers[3], weight_low));
        }
    }
    const double sum = on_side(models, total_floats(sums[0]), total_floats(sums[1]));
    /* A sum of zero says nothing where the models' weights have underflowed. */
    return sum + skipped_tails(models, upper) + (upper ? 1e-30 : 0);
}

/* For up to ROW_RUN rows. */
static void bound_tail_excess(const cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                              int upper, int in_float32, double *excess) {
    for (ptrdiff_t place = 0; place < models->heavy_count; place++)
        pair_rows(models, models->heavy[place], rows, count, in_float32);
    for (ptrdiff_t i = 0; i < count; i++)
        excess[i] = in_float32 && upper ? tail_excess_floats(models, rows[i], 1)
                    : in_float32        ? tail_excess_floats(models, rows[i], 0)
                    : models->is_point  ? tail_excess(models, rows[i], 1, upper)
                                        : tail_excess(models, rows[i], 2, upper);
    if (!in_float32 || !models->is_faint) return;
    ptrdiff_t open[ROW_RUN], places[ROW_RUN], listed = 0;
    double again[ROW_RUN];
    for (ptrdiff_t i = 0; i < count; i++)
        if (!(upper ? excess[i] <= 0 : excess[i] >= 0))
            open[listed] = rows[i], places[listed++] = i;
    if (listed) bound_tail_excess(models, open, listed, upper, 0, again);
    for (ptrdiff_t i = 0; i < listed; i++) excess[places[i]] = again[i];
}
