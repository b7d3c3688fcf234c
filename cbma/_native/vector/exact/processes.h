/* What a new row does to the nodes of Gaussian processes. It leaves S and the residuals as they
 * are at s = 0, so one number says it all: the row's shift b, over the root of its complement. The
 * complement then grows by the factor 1 + b^2. Bounds take b in float32, with its error.
 */

INLINE double smoother_cross(const cbma_smoother *smoother, ptrdiff_t row) {
    const double *basis = smoother->basis + row * smoother->dimensions;
    vdouble sums[2] = {0};
    for (ptrdiff_t j = 0; j < smoother->dimensions; j += 2 * DOUBLES)
        UNROLL for (int v = 0; v < 2; v++)
            sums[v] += load(basis + j + v * DOUBLES) * load(smoother->gains + j + v * DOUBLES) *
                       load(smoother->coordinates + j + v * DOUBLES);
    return total(sums[0] + sums[1]);
}

INLINE vdouble smoother_crosses(const cbma_models *models, ptrdiff_t k, ptrdiff_t row) {
    const cbma_pool *pool = models->row.pool;
    ptrdiff_t *known = &pool->held[pool->slots[row]].crosses;
    double *crosses = pool->crosses + pool->slots[row] * models->fit.smoother_count;
    for (; *known < models->fit.smoothers_until[k + DOUBLES - 1]; ++*known)
        crosses[*known] = smoother_cross(models->fit.smoothers + *known, row);
    vdouble t;
    UNROLL for (int lane = 0; lane < DOUBLES; lane++)
        t[lane] = crosses[models->fit.smoother_of[k + lane]];
    return t;
}

static void direct_smoothers(cbma_models *models, ptrdiff_t count) {
    for (; models->row.directed < count; models->row.directed++) {
        const cbma_smoother *own = models->fit.smoothers + models->row.directed;
        for (ptrdiff_t j = 0; !own->shifts && j < own->dimensions; j += DOUBLES)
            store_as_floats(own->direction + j,
                            load(own->gains + j) * own->unit * load(own->coordinates + j));
    }
}

INLINE float smoother_shift(const cbma_smoother *smoother, ptrdiff_t row) {
    if (smoother->shifts) return smoother->shifts[row];
    if (!smoother->float_basis) return smoother_cross(smoother, row) * smoother->unit;
    const float *basis = smoother->float_basis + row * smoother->dimensions;
    vfloat sums[4] = {0};
    ptrdiff_t j = 0;
#define TERM(j) load_floats(basis + (j)) * load_floats(smoother->direction + (j))
    for (; j + 4 * FLOATS <= smoother->dimensions; j += 4 * FLOATS)
        UNROLL for (int v = 0; v < 4; v++) sums[v] += TERM(j + v * FLOATS);
    for (; j < smoother->dimensions; j += FLOATS) sums[0] += TERM(j);
#undef TERM
    return total_in_float32(sums[0] + sums[1] + (sums[2] + sums[3]));
}

static float greatest_shift(const cbma_models *models, const cbma_smoother *smoother,
                            const cbma_node *inner) {
    float greatest = 0;
    for (ptrdiff_t i = inner->first; i < inner->first + inner->size; i++) {
        const float size = fabsf(smoother_shift(smoother, models->tree.order[i]));
        greatest = size > greatest ? size : greatest;
    }
    return greatest;
}

/* Makes sure of a row's shifts, or of a node's greatest, for the models before `stop`. */
INLINE void need_shifts(cbma_models *models, ptrdiff_t stop, ptrdiff_t node) {
    const cbma_pool *pool = models->row.pool;
    const ptrdiff_t slot = pool->slots[node], needed = models->fit.smoothers_until[stop - 1];
    float *shifts = pool->shifts + slot * models->fit.smoother_count;
    if (models->row.directed < needed) direct_smoothers(models, needed);
    for (ptrdiff_t j = pool->held[slot].shifts; j < needed; j++)
        shifts[j] = node < models->fit.rows ? smoother_shift(models->fit.smoothers + j, node)
                                            : greatest_shift(models, models->fit.smoothers + j,
                                                             models->tree.nodes + node);
    if (pool->held[slot].shifts < needed) pool->held[slot].shifts = needed;
}

#define SUMMARY(plane) load_floats(summary + (plane) * CBMA_LINEAR_PAD)

typedef struct {
    vfloat middle, radius;
    vfloat shrink[2];     /* bounds on 1 / (1 + b^2) */
    vfloat log_shrink[2]; /* and on the log of its root, to base 2 */
} shift_range;

INLINE shift_range range_of_shifts(vfloat middle, vfloat radius) {
    shift_range b = {middle, radius * (1 + 1e-6f) + 1e-6f * magnitude_floats(middle)};
    const vfloat most = magnitude_floats(b.middle) + b.radius;
    const vfloat least = larger_floats(magnitude_floats(b.middle) - b.radius, splat_floats(0));
    const vfloat growth[2] = {1 + least * least, 1 + most * most};
    const vfloat inverse = 1 / (growth[0] * growth[1]);
    b.shrink[0] = growth[0] * inverse * (1 - 1e-6f),
    b.shrink[1] = growth[1] * inverse * (1 + 1e-6f);
    b.log_shrink[0] = -0.5f * log2_1p_floats(most * most);
    const vfloat gap = (growth[1] - growth[0]) * b.shrink[1] * (float)(LOG2_E / 2);
    b.log_shrink[1] = smaller_floats(b.log_shrink[0] + gap + 1e-6f, splat_floats(0));
    return b;
}

/* A term below this at a usual y, to base 2, is not worth a row's shift, or those of a node. */
#define SLIGHT_FOR_ROW (-14)
#define SLIGHT_FOR_NODE (-6)
/* The largest nodes that are worth their rows' shifts: if those are at hand, and if not. */
#define SHIFTED_NODE 64
#define SUMMED_NODE 16

/* How many of a block's first lanes are worth the node's own shifts. Cauchy-Schwarz overstates most
   of them many times over. */
INLINE int lanes_to_shift(const cbma_models *models, ptrdiff_t k, ptrdiff_t node,
                          const float *summary) {
    const int is_row = node < models->fit.rows;
    if (is_row && (k || models->score->by_tails)) return FLOATS;
    if (models->tree.nodes[node].size >
        (models->fit.smoothers->shifts ? SHIFTED_NODE : SUMMED_NODE))
        return 0;
    const vfloat peaks =
        SUMMARY(CBMA_PEAK_HIGH) + MODEL_FLOATS(CBMA_BASE) + MODEL_FLOATS(CBMA_USUAL);
    const float slight = is_row ? SLIGHT_FOR_ROW : SLIGHT_FOR_NODE;
    int known = lanes_above(peaks, slight) ? FLOATS : 0;
    while (known && !(peaks[known - 1] > slight)) known--;
    return known || k ? known : 1;
}

/* The shifts in the first lanes are known but for their rounding. The others are bounded by
   Cauchy-Schwarz. */
INLINE shift_range shifts_of(cbma_models *models, ptrdiff_t k, ptrdiff_t node,
                             const float *summary) {
    const int known = lanes_to_shift(models, k, node, summary);
    if (k + CBMA_LINEAR_PAD < models->row.models)
        UNROLL for (int plane = 0; plane < CBMA_NODE_PLANES; plane++) __builtin_prefetch(
            summary + (models->tree.summaries * CBMA_NODE_PLANES + plane) * CBMA_LINEAR_PAD);
    shift_range b = {.radius = SUMMARY(CBMA_MOST_LEVERAGE) * MODEL_FLOATS(CBMA_MOST_CROSS)};
    if (known) {
        need_shifts(models, k + known, node);
        const float *shifts =
            models->row.pool->shifts + models->row.pool->slots[node] * models->fit.smoother_count;
        vfloat lanes;
        UNROLL for (int lane = 0; lane < FLOATS; lane++)
            lanes[lane] = lane, b.middle[lane] = shifts[models->fit.smoother_of[k + lane]];
        b.middle =
            by_sign(lanes - (float)known, b.middle, splat_floats(0)) * SUMMARY(CBMA_MOST_WHITENING);
        b.radius = by_sign(lanes - (float)known, b.radius * models->fit.shift_error, b.radius);
        if (node >= models->fit.rows) b.radius += b.middle, b.middle = splat_floats(0);
    }
    return range_of_shifts(b.middle, b.radius);
}

/* A node's pair under the tail score. */
INLINE void process_pair(cbma_models *models, ptrdiff_t k, ptrdiff_t node, vfloat *pair) {
    const float *summary = models->tree.node_planes + summary_place(models, k, node);
    const shift_range b = shifts_of(models, k, node, summary);
    const vfloat factors[2] = {root_floats(b.shrink[0]), root_floats(b.shrink[1])};
    vfloat low = SUMMARY(CBMA_RESIDUAL_LOW), high = SUMMARY(CBMA_RESIDUAL_HIGH);
    low = smaller_floats(low * factors[0], low * factors[1]);
    high = larger_floats(high * factors[0], high * factors[1]);
    pair[CBMA_A] = (high + low) / 2, pair[CBMA_A_RADIUS] = (high - low) / 2;
    pair[CBMA_B] = b.middle * factors[0];
    /* b / sqrt(1 + b^2) rises with b, and is concave away from zero. */
    pair[CBMA_B_RADIUS] =
        b.radius * (node < models->fit.rows ? 2 * factors[1] : factors[0]) * (1 + 4e-6f) +
        4e-6f * magnitude_floats(pair[CBMA_B]);
    pair[CBMA_PAIR_AMPLITUDE] = SUMMARY(CBMA_HEIGHT_HIGH) * (float)LOG2_E + b.log_shrink[1];
    pair[CBMA_LEAST_PAIR_AMPLITUDE] = SUMMARY(CBMA_HEIGHT_LOW) * (float)LOG2_E + b.log_shrink[0];
}

/* About how many predictive scales the ends of its rows' own sets may differ by, under the
   likeliest model. It only says when the node is worth splitting. */
static double node_spread(const cbma_models *models, ptrdiff_t node) {
    need_block(models, 0);
    const double root_df = sqrt(2 * models->fit.power);
    if (models->fit.smoothers) {
        const float *summary = models->tree.node_planes + summary_place(models, 0, node);
#define FIRST(plane) summary[(plane) * CBMA_LINEAR_PAD]
        const ptrdiff_t slot = models->row.pool->slots[node];
        double b = models->model_floats[CBMA_MOST_CROSS * models->fit.stride];
        b *= FIRST(CBMA_MOST_LEVERAGE);
        if (slot >= 0 && models->row.pool->held[slot].shifts)
            b = models->row.pool->shifts[slot * models->fit.smoother_count] *
                FIRST(CBMA_MOST_WHITENING);
        return 3 * b + (models->score->by_tails
                            ? (FIRST(CBMA_RESIDUAL_HIGH) - FIRST(CBMA_RESIDUAL_LOW)) * root_df
                            : (FIRST(CBMA_PEAK_HIGH) - FIRST(CBMA_PEAK_LOW)) * (LN_2 / 1.5));
#undef FIRST
    }
    const node_ranges ranges = ranges_of(models, 0, node);
    vdouble spread = 3 * ranges.b + 2 * root_df * ranges.moved;
    if (!models->score->in_sample && !models->score->by_tails)
        return (spread + (ranges.peak[1] - ranges.peak[0]) / 1.5)[0];
    spread += (ranges.residual[1] - ranges.residual[0]) * root_df;
    if (models->score->in_sample) spread += (ranges.height[1] - ranges.height[0]) / 1.5;
    return spread[0];
}

/* The evidence of a training row's rival labels. _tabular/classification.py has the algebra. */

/* The sum over the labels c, other than `own`, of exp(`log_weight`) (1 + change)^-power, where the
   change is `shared` + `unit` (residuals[c] + shift (means[c] - [c is `label`])). No term is above
   e. */
static double sum_rivals(const double *residuals, const double *means, ptrdiff_t classes,
                         ptrdiff_t own, ptrdiff_t label, double shared, double unit, double shift,
                         double power, double log_weight) {
    vdouble places, sum = {0};
    UNROLL for (int lane = 0; lane < DOUBLES; lane++) places[lane] = lane;
    for (ptrdiff_t c = 0; c < classes; c += DOUBLES, places += DOUBLES) {
        const vmask is_label = less(magnitude(places - (double)label), splat(0.5));
        const vmask is_rival =
            less(splat(0.5), magnitude(places - (double)own)) & less(places, splat(classes));
        const vdouble error =
            load_first(means + c, classes - c) - where(is_label, splat(1), splat(0));
        const vdouble change =
            shared + unit * (load_first(residuals + c, classes - c) + shift * error);
        const vdouble rarity =
            power * log1p_doubles(where(is_rival, larger(change, splat(-1 + 1e-15)), splat(0)));
        sum += where(is_rival, exp_within(log_weight - rarity, -700, 1), splat(0));
    }
    return total(sum);
}
