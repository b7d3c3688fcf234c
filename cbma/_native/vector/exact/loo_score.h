/* The leave-one-out score. A model's evidence with the candidate in place of a training row is
   amplitude (1 + s^2 - (a + b s)^2)^-power. The row's excess is 1 less the sum of those, in units
   of the training rows' evidence.

   Models come heaviest first, a block at a time, and a node's remainder bounds those still to come.
   So most bounds stop after a block or two. */

static void weigh_loo(cbma_models *models, ptrdiff_t first, ptrdiff_t stop) {
    for (ptrdiff_t k = first; k < stop; k += DOUBLES) {
        const vdouble w = MODEL(CBMA_NEW_WHITENING), complement = MODEL(CBMA_NEW_COMPLEMENT);
        SET_MODEL(CBMA_NEW_LOG_AMPLITUDE,
                  log_doubles(w * root(complement)) + MODEL(CBMA_FITTED_AMPLITUDE));
        /* For a Gaussian process the two are equal. */
        if (!models->fit.smoothers)
            SET_MODEL(CBMA_LOG_WEIGHT, MODEL(CBMA_LOG_WEIGHT) +
                                           0.5 * log_doubles(MODEL(CBMA_DETERMINANT) / complement));
    }
}

/* Puts the log weights in units of the training rows' evidence. */
static double normalise_loo(cbma_models *models, double top) {
    vdouble sum = {0};
    EACH_VECTOR store(models->scratch + k, sum += exp_doubles(MODEL(CBMA_LOG_WEIGHT) - top));
    for (models->row.weighty = 0;
         total(load(models->scratch + models->row.weighty)) < 0.9 * total(sum);)
        models->row.weighty += DOUBLES;
    top += log(total(sum));
    /* The last block's padding has no weight. */
    for (ptrdiff_t k = 0; k < (models->row.models + FLOATS - 1) / FLOATS * FLOATS; k += DOUBLES) {
        SET_MODEL(CBMA_LOG_WEIGHT, MODEL(CBMA_LOG_WEIGHT) - top);
        SET_FLOATS(CBMA_BASE, larger(log_base(models, k) * LOG2_E, splat(-1e30)));
        SET_FLOATS(CBMA_MOST_CROSS, MODEL(CBMA_MOST_CROSS) * MODEL(CBMA_GAIN) * MODEL(CBMA_B_UNIT));
    }
    range_transforms(models);
    return -top;
}

/* Whether the models' weights given the training rows move with y, as they do near the floor. */
INLINE int weights_move(const cbma_models *models) {
    for (int j = 0; j < models->fit.transforms; j++)
        if (models->interval.spans[j].common[0] != 0 || models->interval.spans[j].common[1] != 0)
            return 1;
    return 0;
}

static double transform_log_weight(cbma_models *models, int j) {
    double *known = &models->row.by_transform[j].log_weight;
    if (!isnan(*known)) return *known;
    vdouble top = splat(-INFINITY), sum = {0};
#define OWN where(has_transform(models, k, j), MODEL(CBMA_LOG_WEIGHT), splat(-INFINITY))
    EACH_VECTOR top = larger(OWN, top);
    const double unit = highest(top);
    if (unit == -INFINITY) return *known = unit;
    EACH_VECTOR sum += exp_doubles(OWN - unit);
#undef OWN
    return *known = unit + log(total(sum));
}

/* A bound on the log of transform j's common factor, over the training rows' moved evidence. */
static double log_moved_weight(cbma_models *models, int j, int high) {
    double top = -INFINITY, sum = 0;
    for (int pass = 0; pass < 2; pass++)
        for (int other = 0; other < models->fit.transforms; other++) {
            const double gap = models->interval.spans[other].common[!high] -
                               models->interval.spans[j].common[high];
            const double term = transform_log_weight(models, other) + (other == j ? 0 : gap);
            if (pass) sum += exp(term - top);
            else top = fmax(term, top);
        }
    return -top - log(sum);
}

/* For terms that are multiplied by the spans' lifts. */
INLINE void set_remainder_factors(cbma_models *models) {
    for (int kind = 0; kind < models->fit.kinds; kind++) {
        double tallest = -INFINITY;
        for (int j = 0; j < models->fit.transforms; j++)
            tallest = greater(
                models->interval.spans[j].lift[kind][1] - models->row.by_transform[j].log_usual,
                tallest);
        models->interval.remainder_factors[kind] =
            1.001 * exp(tallest + models->row.log_peak_unit) + 1e-300;
    }
}

/* Works on each transform alone: the models wait until a bound reaches them. Terms are divided by
   exp(`log_unit`). */
static double span_t_terms(cbma_models *models, double log_unit) {
    const int moving = weights_move(models);
    double width = -1;
    for (int j = 0; j < models->fit.transforms; j++) {
        cbma_span *span = models->interval.spans + j;
        for (int high = 0; high < 2; high++) {
            const double moved = moving ? log_moved_weight(models, j, high) : 0;
            for (int kind = 0; kind < models->fit.kinds; kind++) {
                double lift = span->candidate[high] + moved + span->kind[kind][high] - log_unit;
                span->lift[kind][high] = lift = greater(lift, -1e30);
                span->float_lift[kind][high] =
                    lift * LOG2_E + (high ? 1 : -1) * (5e-7 * fabs(lift) + 1e-5);
            }
        }
        width = greater(transform_width(models, j), width);
    }
    set_remainder_factors(models);
    models->interval.spanned = models->interval.spanned_floats = 0;
    models->interval.new_score[0] = models->interval.new_score[1] = 1 / (1 + models->fit.tolerance);
    models->interval.is_wide = width > 0.3, models->interval.least_excess = -INFINITY;
    return width < 0 ? NAN : width;
}

static double span_loo(cbma_models *models, double negligible) {
    models->interval.negligible = negligible;
    return span_t_terms(models, 0);
}

INLINE vdouble lift_of(const cbma_models *models, ptrdiff_t k, int kind, int high) {
    return of_span(models, k, offsetof(cbma_span, lift) + (2 * kind + high) * sizeof(double));
}

/* A bound on the node's terms from model k on, which is a multiple of CBMA_TILE. */
INLINE double remainder_of(const cbma_models *models, ptrdiff_t k, ptrdiff_t node) {
    if (k >= models->row.models) return 0;
    const cbma_node *own = models->tree.nodes + node;
    const ptrdiff_t tile = (size_t)k / CBMA_TILE, early = models->tree.early_tiles;
    return (tile < early ? models->tree.remainders[own->summary * early + tile]
                         : models->tree.late_remainders[tile]) *
           models->interval.remainder_factors[own->kind];
}

/* Where a run of about `count` models from k on stops. */
INLINE ptrdiff_t run_stop(const cbma_models *models, ptrdiff_t k, ptrdiff_t count) {
    const size_t unit = FLOATS > CBMA_TILE ? FLOATS : CBMA_TILE;
    const ptrdiff_t all = (size_t)(models->row.models + FLOATS - 1) / FLOATS * FLOATS;
    return fewer(k + (count > (ptrdiff_t)unit ? count / unit * unit : unit), all);
}

/* Bounds each node's excess, and stops as soon as that has the sign which settles the node, or
   cannot get it. */
INLINE void bound_loo_excess(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count,
                             int upper, double *excess) {
    const double own = models->interval.new_score[0];
    ptrdiff_t open[CBMA_NODE_RUN], places[CBMA_NODE_RUN], listed = 0;
    double all[CBMA_NODE_RUN], sums[CBMA_NODE_RUN];
    for (ptrdiff_t i = 0; i < count; i++) {
        all[i] = remainder_of(models, 0, nodes[i]), sums[i] = 0;
        excess[i] = upper ? own : own - all[i];
        open[listed] = nodes[i], places[listed] = i, listed += !(all[i] < own);
    }
    for (ptrdiff_t k = 0; listed;) {
        /* Few nodes are settled before most of the weight is in. The later models are the lighter,
           so the sums are looked at less and less often. */
        const ptrdiff_t room = T_TERM_RUN * FLOATS / (listed > 4 ? 8 : listed > 2 ? 4 : 2);
        const ptrdiff_t stop = run_stop(models, k, fewer(k / 2 + models->row.weighty + 4, room));
        float terms[CBMA_NODE_RUN];
        sum_t_terms(models, k, stop, open, listed, !upper, terms);
        k = stop;
        ptrdiff_t kept = 0;
        for (ptrdiff_t j = 0; j < listed; j++) {
            const ptrdiff_t i = places[j];
            const double remainder = remainder_of(models, k, open[j]), sum = sums[i] += terms[j];
            excess[i] = own - sum - (upper ? 0 : remainder);
            /* Over a wide interval, the later models are unlikely to do far better than these. */
            const int hopeless = upper & models->interval.is_wide &
                                 (1.5 * sum * remainder < (own - sum) * (all[i] - remainder));
            open[kept] = open[j], places[kept] = i;
            kept += (sum < own) & !(sum + remainder < own) & !hopeless;
        }
        listed = k < models->row.models ? kept : 0;
    }
}

/* The logs of a vector of models' terms. */
INLINE vdouble exact_log_terms(cbma_models *models, ptrdiff_t k, ptrdiff_t row) {
    if (models->interval.spanned <= k) {
        SET_MODEL(CBMA_S_LOW, span_coordinates(models, k).s[0]);
        for (int kind = 0; kind < models->fit.kinds; kind++)
            SET_MODEL(CBMA_LIFT + 2 * kind, log_base(models, k) + lift_of(models, k, kind, 0));
        models->interval.spanned = k + DOUBLES;
    }
    if (k % FLOATS == 0) pair_nodes(models, k, &row, 1, 0);
    const double *pair = pairs_of(models, k, row);
    const vdouble s = MODEL(CBMA_S_LOW);
    const vdouble residual = load(pair + CBMA_A * CBMA_TILE) + load(pair + CBMA_B * CBMA_TILE) * s;
    const vdouble u = larger((s - residual) * (s + residual), splat(-1 + 1e-15));
    return MODEL(lift_row(models, row, 0)) + load(pair + CBMA_PAIR_AMPLITUDE * CBMA_TILE) -
           models->fit.power * log1p_doubles(u);
}

/* A row's excess at a point. Light models are summed in float32, and the lightest left out, where
   that costs a tenth of the tie tolerance at most. */
static double loo_excess(cbma_models *models, ptrdiff_t row) {
    const double negligible = models->fit.tolerance / 10;
    const double float32_error = 1e-4 + 30 * models->fit.shift_error;
    vdouble sums = {0};
    double light = 0;
    ptrdiff_t k = 0;
    while (k < models->row.models &&
           !(k && remainder_of(models, k, row) * float32_error < negligible))
        for (const ptrdiff_t stop = fewer(run_stop(models, k, 0), models->row.models); k < stop;
             k += DOUBLES)
            store(models->scratch + k, exact_log_terms(models, k, row));
    /* A loop of its own, since one long one would wait on its own latency. */
    for (ptrdiff_t j = 0; j < k; j += DOUBLES) {
        const vdouble lift = load(models->scratch + j);
        sums += where(less(lift, splat(-700)), splat(0), exp_within(lift, -700, 690));
    }
    while (k < models->row.models && !(remainder_of(models, k, row) < negligible)) {
        const ptrdiff_t stop = run_stop(models, k, 8 * FLOATS);
        float terms;
        sum_t_terms(models, k, stop, &row, 1, 1, &terms);
        light += terms, k = stop;
    }
    return models->interval.new_score[0] - total(sums) - light;
}

/* A bound on the log of (1 + s^2 - (a + b s)^2)^-power between two s. The base is convex, and in
   this form it keeps its digits where a residual is nearly all of the sum of squares. */
INLINE vdouble log_t_term(const cbma_models *models, const double *pair, vdouble left,
                          vdouble right, int high) {
    const vdouble a = load(pair + CBMA_A * CBMA_TILE), b = load(pair + CBMA_B * CBMA_TILE);
    if (high) left = right = smaller(larger(a * b / (1 - b * b), left), right);
    const vdouble u = larger((left - (a + b * left)) * (left + (a + b * left)),
                             (right - (a + b * right)) * (right + (a + b * right)));
    return -models->fit.power * log1p_doubles(larger(u, splat(-1 + (high ? 1e-16 : 1e-15))));
}

/* A row's bound in float64, for where a model follows it so closely that float32 says nothing. */
static double bound_loo_row(cbma_models *models, ptrdiff_t row, int upper) {
    vdouble sums = {0};
    EACH_VECTOR {
        if (k % FLOATS == 0) pair_nodes(models, k, &row, 1, 0);
        const double *pair = pairs_of(models, k, row);
        const coordinates at = span_coordinates(models, k);
        const vdouble lift = lift_of(models, k, models->tree.nodes[row].kind, !upper);
        sums +=
            exp_doubles(log_base(models, k) + lift + load(pair + CBMA_PAIR_AMPLITUDE * CBMA_TILE) +
                        log_t_term(models, pair, at.s[0], at.s[1], !upper));
    }
    return models->interval.new_score[0] - total(sums);
}

static void bound_loo(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count, int upper,
                      double *excess) {
    claim_slots(models, nodes, count);
    if (upper) bound_loo_excess(models, nodes, count, 1, excess);
    else bound_loo_excess(models, nodes, count, 0, excess);
    for (ptrdiff_t i = 0; models->interval.is_thorough && i < count; i++)
        if (nodes[i] < models->fit.rows && !(upper ? excess[i] <= 0 : excess[i] >= 0))
            excess[i] = bound_loo_row(models, nodes[i], upper);
}

static void measure_loo(cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                        double *excess) {
    claim_slots(models, rows, count);
    for (ptrdiff_t i = 0; i < count; i++) excess[i] = loo_excess(models, rows[i]);
}

static const cbma_score loo_score = {
    .name = "loo",
    .weigh = weigh_loo,
    .normalise = normalise_loo,
    .span = span_loo,
    .bound = bound_loo,
    .measure = measure_loo,
};
