/* The paper's score. A row's density is amplitude (1 + x^2)^-power, and its excess is the sum over
   the models of their weight times its density less the new row's. */

static void weigh_posterior(cbma_models *models, ptrdiff_t first, ptrdiff_t stop) {
    for (ptrdiff_t k = first; k < stop; k += DOUBLES) {
        const vdouble w = MODEL(CBMA_NEW_WHITENING), complement = MODEL(CBMA_NEW_COMPLEMENT);
        SET_MODEL(CBMA_NEW_B2, complement / (2 - complement));
        SET_MODEL(CBMA_NEW_LOG_AMPLITUDE,
                  log_doubles(w / root(2 - complement)) - MODEL(CBMA_FITTED_AMPLITUDE));
        SET_MODEL(CBMA_LOG_WEIGHT, MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_FITTED_AMPLITUDE) +
                                       log_doubles(w * root(MODEL(CBMA_DETERMINANT))));
    }
}

/* Bounds the terms from each vector of models on, of the new row and of any other. */
static void sum_later_terms(cbma_models *models, double top) {
    double later = 1e-290;
    for (ptrdiff_t k = (models->row.models - 1) / DOUBLES * DOUBLES; k >= 0; k -= DOUBLES) {
        const vdouble tallest = larger(MODEL(CBMA_NEW_LOG_AMPLITUDE), splat(0));
        later += total(exp_doubles(MODEL(CBMA_LOG_WEIGHT) + tallest - top));
        SET_MODEL(CBMA_LATER_WEIGHT, splat(later));
    }
}

/* Leaves the log weights be. `top` is the unit of the later weights. */
static double normalise_posterior(cbma_models *models, double top) {
    if (models->row.models > CBMA_FEW_MODELS) sum_later_terms(models, top);
    if (models->tree.nodes) range_transforms(models);
    return top;
}

/* Copies one vector of models' bounds to float32, widened for every rounding that follows.
   A lift stays below 2^20, where an amplitude raised to 1e-20 and a power raised to 2^-43 add
   less than NEW_TERM_HIGH allows. Returns whether the upper bounds kept within that. */
INLINE int posterior_to_floats(cbma_models *models, ptrdiff_t k, vmask alive, vdouble log_term) {
    vdouble term = MODEL(CBMA_NEW_TERM), shrink = MODEL(CBMA_SHRINK);
    /* In a lower bound a light model is given a weight of e^-20, so that it keeps its sign. */
    const vdouble raise = where(alive, larger(-20 - log_term, splat(0)), splat(0));
    shrink = where(less(splat(0), raise), splat(0), shrink);
    int fits = 1;
    angles_to_floats(models, k, alive);
    SET_FLOATS(CBMA_NEW_TERM, where(less(term, splat(1e-20)), splat(0), term));
    SET_FLOATS(CBMA_NEW_TERM_HIGH,
               where(alive, larger(term, splat(2.0612e-9)) + 0x1p-42, splat(0)));
    SET_FLOATS(CBMA_SHRINK, where(less(shrink, splat(1e-15)), splat(0), shrink));
    for (int row = CBMA_LIFT; row < CBMA_LIFT + 2 * models->fit.kinds; row += 2) {
        vdouble high = MODEL(row + 1) * LOG2_E + 2e-4;
        SET_FLOATS(row, smaller((MODEL(row) + raise) * LOG2_E - 2e-4, splat(20)));
        SET_FLOATS(row + 1, where(less(high, splat(20)), high, splat(NAN)));
        fits &= all_lanes(less(high, splat(20)));
    }
    return fits;
}

/* Bounds, in logs, each model's term in the new row's score and its density there. Returns the
   largest upper bound on a term, and sets `widest`, and `least` to the largest lower bound. */
static double posterior_logs(cbma_models *models, double *widest, double *least) {
    const double power = models->fit.power;
    vdouble top = splat(-INFINITY), bottom = top, width = splat(0);
    EACH_VECTOR {
        const coordinates at = span_coordinates(models, k);
        const vdouble candidate[2] = {SPAN(candidate[0]), SPAN(candidate[1])};
        const vdouble common[2] = {SPAN(common[0]), SPAN(common[1])};
        const vmask alive = less(splat(-INFINITY), candidate[1]) &
                            less(splat(-INFINITY), MODEL(CBMA_LOG_WEIGHT));
        vdouble p[2], q[2], term[2];
        span_angles(models, k, &at, p, q);
        const int modest = all_lanes(less(at.reach[1], splat(1)));
        const int is_point = models->interval.spans[0].z[0] == models->interval.spans[0].z[1];
        vdouble log_own = {0}, log_sum = {0};
        UNROLL for (int high = 0; high < 2; high++) {
            if (!(high && is_point && all_lanes(at_most(at.reach[1], at.reach[0])))) {
                vdouble reach = at.reach[!high], q_there = reach * p[!high];
                log_own = power * log1p_small(MODEL(CBMA_NEW_B2) * q_there * q_there);
                log_sum =
                    power * (modest ? log1p_small(reach * reach) : log1p_doubles(reach * reach));
            }
            vdouble density = MODEL(CBMA_NEW_LOG_AMPLITUDE) + candidate[high] - log_own;
            term[high] = MODEL(CBMA_LOG_WEIGHT) + common[high] - log_sum + density;
            SET_MODEL(CBMA_LOG_DENSITY_LOW + high, density);
        }
        UNROLL for (int high = 0; high < 2; high++)
            term[high] = where(alive, term[high], splat(-INFINITY));
        SET_MODEL(CBMA_LOG_TERM_LOW, term[0]);
        SET_MODEL(CBMA_LOG_TERM_HIGH, term[1]);
        top = larger(term[1], top), bottom = larger(term[0], bottom);
        width = larger(where(alive, span_width(models, &at, candidate[1] - candidate[0]), splat(0)),
                       width);
    }
    *widest = highest(width), *least = highest(bottom);
    return highest(top);
}

/* The range of (1 + (m u + d)^2) / (1 + u^2) for u between two ends. Its turning values are the
   eigenvalues of the numerator's matrix, and they are taken at `turn` and at -1 / `turn`. */
INLINE void ratio_range(vdouble m, vdouble d, const double *ends, vdouble *range) {
    vdouble at_end[2];
    UNROLL for (int side = 0; side < 2; side++) {
        const double u = fmax(fmin(ends[side], 1e100), -1e100);
        at_end[side] = (1 + (m * u + d) * (m * u + d)) * (1 / (1 + u * u));
    }
    const vdouble gap = (1 - m) * (1 + m) + d * d, cross = 2 * m * d;
    const vdouble spread = root(gap * gap + cross * cross), most = (m * m + 1 + d * d + spread) / 2;
    const vmask rising = less(splat(0), gap);
    const vdouble turn = where(rising, cross, spread - gap) / where(rising, gap + spread, cross);
    const vdouble turns[2] = {-1 / turn, turn};
    const vmask outside[2] = {
        less(turns[0], splat(ends[0])) | less(splat(ends[1]), turns[0]),
        less(turns[1], splat(ends[0])) | less(splat(ends[1]), turns[1]),
    };
    range[0] = where(outside[0], smaller(at_end[0], at_end[1]), m * m / most) * (1 - 1e-14);
    range[1] = where(outside[1], larger(at_end[0], at_end[1]), most) * (1 + 1e-14);
}

/* Over a wide interval all the terms rise and fall together, which changes no sign. This bounds
   each over that of the model whose least is largest. A term is a constant times
   (1 + (1 + b^2) s^2)^-power, so for models of one transform that ratio has an exact range. */
static double relative_terms(cbma_models *models, double least) {
    const double *table = models->model;
    const ptrdiff_t stride = models->fit.stride;
    while (table[CBMA_LOG_TERM_LOW * stride] < least) table++;
#define LEADER(row) table[(row) * stride]
    const double most = LEADER(CBMA_LOG_TERM_HIGH), transform = LEADER(CBMA_TRANSFORM);
    const double slope = LEADER(CBMA_SLOPE) * sqrt(1 + LEADER(CBMA_NEW_B2));
    const double origin = LEADER(CBMA_ORIGIN), *z = models->interval.spans[(int)transform].z;
    const double height = LEADER(CBMA_LOG_WEIGHT) + LEADER(CBMA_NEW_LOG_AMPLITUDE);
    const double ends[2] = {(z[0] - origin) * slope, (z[1] - origin) * slope};
#undef LEADER
    vdouble top = splat(-INFINITY);
    EACH_VECTOR {
        const vdouble own_slope = MODEL(CBMA_SLOPE) * root(1 + MODEL(CBMA_NEW_B2));
        const vmask alike = has_transform(models, k, transform) &
                            less(splat(-INFINITY), MODEL(CBMA_LOG_TERM_HIGH));
        vdouble range[2];
        ratio_range(own_slope * (1 / slope), (origin - MODEL(CBMA_ORIGIN)) * own_slope, ends,
                    range);
        UNROLL for (int high = 0; high < 2; high++) {
            vdouble exact = MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_NEW_LOG_AMPLITUDE) - height -
                            models->fit.power * log_doubles(where(alike, range[!high], splat(1)));
            vdouble loose = MODEL(CBMA_LOG_TERM_LOW + high) - (high ? least : most);
            SET_MODEL(CBMA_LOG_TERM_LOW + high, where(alike, exact, loose));
        }
        top = larger(MODEL(CBMA_LOG_TERM_HIGH), top);
    }
    return highest(top);
}

/* One bound on a vector of models' parts of an excess, from the scaled residual's size. */
INLINE vdouble posterior_part(const cbma_models *models, ptrdiff_t k, vdouble x, vdouble amplitude,
                              vdouble lift, int upper) {
    /* A squared residual never exceeds the sum of squares, so x is at most 1. */
    x = smaller(x, splat(1));
    lift -= models->fit.power * log1p_small(x * x);
    vdouble term = where(less(lift, splat(-700)), splat(0), exp_within(lift, -700, 690));
    term = amplitude * term - MODEL(CBMA_NEW_TERM);
    vdouble shrunk = term * MODEL(CBMA_SHRINK);
    return upper ? larger(term, shrunk) : smaller(term, shrunk);
}

/* A lower bound on every row's excess, from the worst residual and amplitude that any has. */
static double least_excess(const cbma_models *models) {
    vdouble sum = {0};
    EACH_VECTOR {
        vdouble x = MODEL(CBMA_A_MOST) * (MODEL(CBMA_P_MIDDLE) + MODEL(CBMA_P_RADIUS)) +
                    MODEL(CBMA_B_MOST) * (magnitude(MODEL(CBMA_Q_MIDDLE)) + MODEL(CBMA_Q_RADIUS));
        vdouble lift = MODEL(CBMA_LIFT);
        for (int kind = 1; kind < models->fit.kinds; kind++)
            lift = smaller(lift, MODEL(CBMA_LIFT + 2 * kind));
        sum += posterior_part(models, k, x, MODEL(CBMA_LEAST_AMPLITUDE), lift, 0);
    }
    return total(sum);
}

INLINE double block_total(const cbma_models *models, const double *values, ptrdiff_t block) {
    const vdouble first = load(values + block);
    return total(block + DOUBLES < models->row.models ? first + load(values + block + DOUBLES)
                                                      : first);
}

/* Lists the blocks of models worth computing. `most` has a bound for each model on what it could
   do to any excess, and the others' `cost` stays within the budget. The models are sorted by
   weight, so the budget goes to the lightest. */
INLINE void choose_heavy(cbma_models *models, const double *most, const double *cost,
                         double budget) {
    models->interval.heavy_count = 0, models->interval.skipped = 0,
    models->interval.skipped_cost = 0;
    for (ptrdiff_t block = (models->row.models - 1) / FLOATS * FLOATS; block >= 0;
         block -= FLOATS) {
        const double spent = models->interval.skipped_cost + block_total(models, cost, block);
        if (spent <= budget) {
            models->interval.skipped_cost = spent;
            models->interval.skipped =
                most == cost ? spent : models->interval.skipped + block_total(models, most, block);
        } else
            models->interval.heavy[models->interval.heavy_count++] = block;
    }
}

/* Lowers `models` to those that matter over the interval. Returns a bound on the log of the others'
   terms. */
static double drop_light_models(cbma_models *models, double negligible) {
    const ptrdiff_t all = models->row.models;
    const double *later = models->model + CBMA_LATER_WEIGHT * models->fit.stride;
    double widest, log_least, log_unit = -INFINITY;
    models->row.models = DOUBLES, posterior_logs(models, &widest, &log_least);
    for (int j = 0; j < models->fit.transforms; j++) {
        const cbma_span *span = models->interval.spans + j;
        const double own = greater(greater(span->candidate[1], span->kind[CBMA_MIXED_ROWS][1]), 0);
        log_unit = greater(span->common[1] + own, log_unit);
    }
    log_unit += models->row.log_peak_unit + 0.01;
    const double budget = negligible * exp(log_least - log_unit);
    ptrdiff_t stop = CBMA_LINEAR_PAD;
    while (stop < all && !(later[stop] < budget)) stop += CBMA_LINEAR_PAD;
    models->row.models = fewer(stop, all);
    return stop < all ? log(later[stop]) + log_unit : -INFINITY;
}

static double span_posterior(cbma_models *models, double negligible) {
    const ptrdiff_t all = models->row.models;
    double widest, log_least, log_dropped = -INFINITY;
    /* Leaving out a tenth of the tie tolerance lowers no rank. */
    if (all > CBMA_FEW_MODELS)
        log_dropped =
            drop_light_models(models, greater(negligible / 2, models->fit.tolerance / 10));
    double unit = posterior_logs(models, &widest, &log_least);
    /* Far out, the terms fall steeply over an interval that is narrow by any other measure. */
    const int is_relative = unit > -INFINITY && (widest > 0.2 || unit - log_least > 0.4);
    if (is_relative) unit = relative_terms(models, log_least);
    double *own_terms = models->scratch + models->fit.stride;
    vdouble least = {0};
    int fits = 1;
    EACH_VECTOR {
        const vmask alive = less(splat(-INFINITY), MODEL(CBMA_LOG_TERM_HIGH));
        /* Raising a tiny upper bound keeps it true, and keeps its sign from underflowing. */
        const vdouble log_term = MODEL(CBMA_LOG_TERM_HIGH) - unit;
        vdouble high = log_term, tallest = splat(-INFINITY);
        if (widest > 0) high = larger(high, splat(-600));
        vdouble term = where(alive, exp_doubles(high), splat(0)), shrink = splat(1);
        if (widest > 0) shrink = exp_doubles(MODEL(CBMA_LOG_TERM_LOW) - unit - high);
        shrink = where(alive, shrink, splat(0));
        SET_MODEL(CBMA_NEW_TERM, term * (1 + models->fit.tolerance));
        SET_MODEL(CBMA_SHRINK, shrink);
        for (int kind = 0; kind < models->fit.kinds; kind++)
            UNROLL for (int upper = 0; upper < 2; upper++) {
                vdouble lift = high - MODEL(CBMA_LOG_DENSITY_HIGH - upper);
                if (kind) lift += kind_factor(models, k, kind, upper);
                /* Where the new row's own density is tiny too, raising the term would make a row's
                   vast. That need only be raised far enough to outweigh it. */
                if (upper)
                    lift = smaller(lift, larger(lift - (high - log_term) + 0.01, splat(-300)));
                lift = where(alive, lift, splat(-INFINITY));
                SET_MODEL(CBMA_LIFT + 2 * kind + upper, lift);
                tallest = larger(lift, tallest);
            }
        least += term * shrink;
        store(own_terms + k, term);
        /* No amplitude is above 1. A lone block is never skipped. */
        if (models->row.models > FLOATS) term += where(alive, exp_doubles(tallest), splat(0));
        store(models->scratch + k, term);
        if (widest > 0) fits &= posterior_to_floats(models, k, alive, high);
    }
    /* The float32 bounds are tight where each residual is a small part of the whole. */
    const ptrdiff_t k = 0;
    const double scales_away =
        span_coordinates(models, k).reach[0][0] * sqrt(2 * models->fit.power);
    models->interval.in_float32[0] =
        models->fit.power > 30 && scales_away < 150 && widest > (scales_away < 3 ? 1e-3 : 0.1);
    models->interval.in_float32[1] = models->interval.in_float32[0] && fits;
    models->interval.new_score[0] = models->interval.new_score[1] = total(least);
    /* A wide interval is most likely rejected, and a model can only lower an excess by its term. */
    choose_heavy(models, models->scratch, widest > 4 ? own_terms : models->scratch,
                 negligible * total(least));
    models->interval.least_excess = widest > 4 ? least_excess(models) : -INFINITY;
    if (models->row.models < all) {
        const double dropped = exp(log_dropped - unit - (is_relative ? log_least : 0));
        models->interval.skipped += dropped, models->interval.skipped_cost += dropped;
        models->interval.least_excess -= dropped, models->row.models = all;
        for (int j = 0; j < models->fit.transforms; j++)
            widest = greater(transform_width(models, j), widest);
    }
    return unit == -INFINITY ? NAN : widest;
}

/* Adds a vector of models' parts to the sums of `count` rows. */
INLINE void posterior_terms(const cbma_models *models, ptrdiff_t k, const ptrdiff_t *rows,
                            int count, int upper, vdouble *sums) {
    UNROLL for (int r = 0; r < count; r++) {
        const double *pair = pairs_of(models, k, rows[r]);
        vdouble middle, radius;
        residual_range(models, k, pair, &middle, &radius);
        vdouble x =
            upper ? larger(magnitude(middle) - radius, splat(0)) : magnitude(middle) + radius;
        const int amplitude = upper ? CBMA_PAIR_AMPLITUDE : CBMA_LEAST_PAIR_AMPLITUDE;
        sums[r] += posterior_part(models, k, x, load(pair + amplitude * CBMA_TILE),
                                  MODEL(lift_row(models, rows[r], upper)), upper);
    }
}

/* The same for a block in float32, with log(1 + u) bounded by cutting its series short. */
INLINE void posterior_terms_floats(const cbma_models *models, ptrdiff_t k, const ptrdiff_t *rows,
                                   int count, int upper, vfloat *sums) {
    const float power = models->fit.power * LOG2_E;
    vfloat lifts[4];
    UNROLL for (int r = 0; r < count; r++) {
        const float *pair = pair_floats_of(models, k, rows[r]);
        vfloat middle, radius;
        residual_range_floats(models, k, pair, &middle, &radius);
        middle = magnitude_floats(middle);
        vfloat x = upper ? larger_floats(middle - radius, splat_floats(0)) : middle + radius;
        x = smaller_floats(x, splat_floats(1));
        vfloat u = x * x, tail = upper ? 1.0f / 3 - 0.25f * u : splat_floats(1.0f / 3);
        lifts[r] = MODEL_FLOATS(lift_row(models, rows[r], upper)) -
                   power * u * ((tail * u - 0.5f) * u + 1);
    }
    exp2_abreast(lifts, count);
    UNROLL for (int r = 0; r < count; r++) {
        const float *pair = pair_floats_of(models, k, rows[r]);
        const int amplitude = upper ? CBMA_PAIR_AMPLITUDE : CBMA_LEAST_PAIR_AMPLITUDE;
        vfloat term = load_floats(pair + amplitude * FLOATS) * lifts[r] -
                      MODEL_FLOATS(upper ? CBMA_NEW_TERM : CBMA_NEW_TERM_HIGH);
        vfloat shrunk = term * MODEL_FLOATS(CBMA_SHRINK);
        sums[r] += upper ? larger_floats(term, shrunk) : smaller_floats(term, shrunk);
    }
}

INLINE void add_posterior_terms(const cbma_models *models, int in_float32, int upper, ptrdiff_t k,
                                const ptrdiff_t *nodes, int count, vdouble *sums, vfloat *floats) {
    if (in_float32) posterior_terms_floats(models, k, nodes, count, upper, floats);
    else posterior_terms(models, k, nodes, count, upper, sums);
}

INLINE void bound_posterior_excess(cbma_models *models, const ptrdiff_t *nodes,
                                   ptrdiff_t count, int upper, int in_float32, double *excess) {
    vdouble sums[CBMA_NODE_RUN];
    vfloat floats[CBMA_NODE_RUN];
    for (ptrdiff_t i = 0; i < count; i++) sums[i] = splat(0), floats[i] = splat_floats(0);
    for (ptrdiff_t place = 0; place < models->interval.heavy_count; place++) {
        const ptrdiff_t block = models->interval.heavy[place];
        pair_nodes(models, block, nodes, count, in_float32);
        const ptrdiff_t last = in_float32 ? block : second_half(models, block);
        for (ptrdiff_t k = block; k <= last; k += DOUBLES) {
            ptrdiff_t i = 0;
            for (; i + 4 <= count; i += 4)
                add_posterior_terms(models, in_float32, upper, k, nodes + i, 4, sums + i,
                                    floats + i);
            for (; i < count; i++)
                add_posterior_terms(models, in_float32, upper, k, nodes + i, 1, sums + i,
                                    floats + i);
        }
    }
    for (ptrdiff_t i = 0; i < count; i++)
        excess[i] = (in_float32 ? total_floats(floats[i]) : total(sums[i])) +
                    (upper ? models->interval.skipped : -models->interval.skipped_cost);
}

static void bound_posterior(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count, int upper,
                            double *excess) {
    claim_slots(models, nodes, count);
    if (upper && models->interval.in_float32[1])
        bound_posterior_excess(models, nodes, count, 1, 1, excess);
    else if (upper) bound_posterior_excess(models, nodes, count, 1, 0, excess);
    else if (models->interval.in_float32[0])
        bound_posterior_excess(models, nodes, count, 0, 1, excess);
    else bound_posterior_excess(models, nodes, count, 0, 0, excess);
}

/* A point's bounds are taken in float64, and meet. */
static void measure_posterior(cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                              double *excess) {
    claim_slots(models, rows, count);
    bound_posterior_excess(models, rows, count, 1, 0, excess);
}

static const cbma_score posterior_score = {
    .name = "posterior",
    .in_sample = 1,
    .weigh = weigh_posterior,
    .normalise = normalise_posterior,
    .span = span_posterior,
    .bound = bound_posterior,
    .measure = measure_posterior,
};
