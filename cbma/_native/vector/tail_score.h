/* The tail score: a row's tail probability given the other rows, averaged over the models with the
   weights of loo_score.h. Under one model it is that of Student's t, whose tail beyond a scaled
   residual x is (1 - x^2)^power R(|x|), for a smooth R that cbma/linear/_student.py fits. */

/* A training row's tail is taken to be at least this, so that the two never tie by underflow. */
#define LEAST_TAIL 1e-290

/* -log (1 - x^2)^power */
INLINE vdouble log_rarity(const cbma_models *models, vdouble x) {
    return -models->power * log1p_doubles(larger(-x * x, splat(-1 + 1e-16)));
}

/* The tails below and above each of two x, given their `log_rarity`. */
INLINE void student_tails(const cbma_models *models, const vdouble *x, const vdouble *rarity,
                          double least, vdouble *below, vdouble *above) {
    const double *terms = models->tail_terms;
    vdouble v[2], place[2], square[2], even[2] = {0}, odd[2] = {0};
#define BOTH UNROLL for (int j = 0; j < 2; j++)
    BOTH v[j] = 1 / (1 + terms[0] * smaller(magnitude(x[j]), splat(1)));
    BOTH place[j] = (v[j] - 1) * terms[1] + 1, square[j] = place[j] * place[j];
    UNROLL for (int term = CBMA_TAIL_TERMS; term > 0; term -= 2)
        BOTH even[j] = even[j] * square[j] + terms[term], odd[j] = odd[j] * square[j] + terms[term + 1];
    BOTH {
        vdouble far = v[j] * (odd[j] * place[j] + even[j]) * exp_doubles(-rarity[j]);
        vmask negative = less(x[j], splat(0));
        far = larger(far, splat(least));
        below[j] = where(negative, far, 1 - far), above[j] = where(negative, 1 - far, far);
    }
#undef BOTH
}

static double span_tail(cbma_models *models) {
    const int moving = weights_move(models);
    vdouble width = splat(-INFINITY), weights[2] = {0}, belows[2] = {0}, aboves[2] = {0};
    EACH_VECTOR {
        const coordinates at = span_coordinates(models, k);
        const vdouble candidate[2] = {SPAN(candidate[0]), SPAN(candidate[1])};
        const vdouble common[2] = {SPAN(common[0]), SPAN(common[1])};
        vdouble p[2], q[2], rarity[2], below[2], above[2], shared[2];
        span_angles(models, k, &at, p, q);
        UNROLL for (int side = 0; side < 2; side++)
            rarity[side] = models->power * log1p_doubles(at.s[side] * at.s[side]);
        student_tails(models, q, rarity, 0, below, above);
        const vdouble decay[2] = {larger(rarity[0], rarity[1]),
                                  where(at.straddles, splat(0), smaller(rarity[0], rarity[1]))};
        vdouble weight = exp_doubles(MODEL(CBMA_LOG_WEIGHT) + common[0]);
        UNROLL for (int high = 0; high < 2; high++) {
            if (high && moving) weight = exp_doubles(MODEL(CBMA_LOG_WEIGHT) + common[1]);
            weights[high] += weight;
            belows[high] += weight * below[high], aboves[high] += weight * above[!high];
            shared[high] = MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_NEW_LOG_AMPLITUDE) + common[high] +
                           candidate[high] - decay[high];
        }
        const vmask alive = less(splat(-INFINITY), shared[1]);
        set_lifts(models, k, shared);
        store(models->scratch + k, where(alive, splat(1), splat(0)));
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
    /* Far out the lightest model may have all the weight, so only the impossible are skipped. */
    choose_heavy(models, models->scratch, 0);
    models->fits_float32 = 0;
    models->least_excess = -INFINITY;
    return highest(width) < 0 ? NAN : highest(width);
}

/* A bound on one row's excess: the weighted mean of its tail less the new row's, on the side where
   that is least. The weights are scaled by the row's own largest, since an outlier's are vast. */
static double tail_excess(const cbma_models *models, ptrdiff_t row, int upper) {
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
        vdouble most = root(a * a + b * b);
        vdouble x[2] = {larger(middle - radius, -most), smaller(middle + radius, most)};
        vdouble rarity[2] = {log_rarity(models, x[0]), log_rarity(models, x[1])};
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
        student_tails(models, x, rarity, LEAST_TAIL, below, above);
        /* Raising a tiny upper bound keeps it true, and keeps its sign from underflowing. */
        vdouble low = load(HELD(LOG_WEIGHT)) - unit;
        high = where(less(low, high), larger(high, splat(-300)), high);
        vdouble least = exp_doubles(low), most = exp_doubles(high);
        const vdouble gaps[2] = {below[upper] - own, above[!upper] - own};
        UNROLL for (int side = 0; side < 2; side++)
            sums[side] += upper ? larger(gaps[side] * least, gaps[side] * most)
                                : smaller(gaps[side] * least, gaps[side] * most);
        weights += most;
    }
    const double below = total(sums[0]) / total(weights), above = total(sums[1]) / total(weights);
    return models->side == CBMA_LOWER_SIDE   ? below
           : models->side == CBMA_UPPER_SIDE ? above
                                             : fmin(below, above);
#undef EACH_HEAVY_VECTOR
#undef HELD
}
