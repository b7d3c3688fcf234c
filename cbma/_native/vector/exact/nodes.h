/* The nodes of the tree of training rows: their ranges, and how far a new row can move those. */

INLINE ptrdiff_t summary_place(const cbma_models *models, ptrdiff_t k, ptrdiff_t item) {
    const ptrdiff_t summary =
        (size_t)k / CBMA_LINEAR_PAD * models->tree.summaries + models->tree.items[item].node;
    return summary * CBMA_NODE_PLANES * CBMA_LINEAR_PAD + (size_t)k % CBMA_LINEAR_PAD;
}

INLINE int is_low_plane(int plane) { return plane < CBMA_MOST_LEVERAGE && plane % 2 == 0; }

/* A row's values in the order of the node planes, moved outward by more than float32 rounds. */
INLINE void row_ranges(const cbma_models *models, ptrdiff_t k, ptrdiff_t row, vdouble unit,
                       vdouble *out) {
    const double *planes =
        models->fit.training + CBMA_PLACE(CBMA_TRAINING_PLANES, models->fit.row_stride, row, k);
    const int in_sample = models->score->in_sample;
    const vdouble complement =
        smaller(larger(load(planes + CBMA_COMPLEMENT * CBMA_TILE), splat(1e-16)), splat(1));
    const vdouble factor = 1 / root(in_sample ? 2 - complement : complement);
    const vdouble amplitude = load(planes + CBMA_AMPLITUDE * CBMA_TILE);
    const vdouble x = load(planes + CBMA_RESIDUAL * CBMA_TILE) * unit * factor;
    const vdouble height = in_sample ? log_normal(larger(amplitude * factor, splat(1e-300)))
                                     : amplitude + log_normal(factor);
    const vdouble kept = larger(1 - x * x, splat(1e-15)), bend = 1 / kept;
    const vdouble peak = in_sample ? height : height - models->fit.power * log_normal(kept);
    /* Float64's own doubt of a difference that nearly cancels. */
    const vdouble doubt = smaller(1e-14 * bend, splat(10));
    UNROLL for (int high = 0; high < 2; high++) {
        out[CBMA_RESIDUAL_LOW + high] = x, out[CBMA_HEIGHT_LOW + high] = height;
        out[CBMA_PEAK_LOW + high] = (peak + (high ? doubt : -doubt) * models->fit.power) * LOG2_E;
        out[CBMA_BEND_LOW + high] =
            high ? bend * (1 + doubt) : larger(bend * (1 - doubt), splat(1));
    }
    out[CBMA_MOST_LEVERAGE] = root(1 - complement + 1e-14) * factor;
    out[CBMA_MOST_WHITENING] = load(planes + CBMA_WHITENING * CBMA_TILE) * factor;
    UNROLL for (int p = 0; p < CBMA_NODE_PLANES; p++)
        out[p] += (is_low_plane(p) ? -1.0 : 1.0) * (1e-7 * magnitude(out[p]) + 1e-37);
}

INLINE void store_summary(const vdouble *ranges, float *to) {
    UNROLL for (int p = 0; p < CBMA_NODE_PLANES; p++)
        store_as_floats(to + p * CBMA_LINEAR_PAD, ranges[p]);
}

/* Negates a row's residual where its node holds it that way round. */
INLINE void orient(const cbma_models *models, double sign, vdouble *ranges) {
    const vdouble low = ranges[CBMA_RESIDUAL_LOW], high = ranges[CBMA_RESIDUAL_HIGH];
    const vmask negated = less(models->score->by_tails ? splat(sign) : high, splat(0));
    ranges[CBMA_RESIDUAL_LOW] = where(negated, -high, low);
    ranges[CBMA_RESIDUAL_HIGH] = where(negated, -low, high);
}

/* Fills one tile of models' summaries. A node's halves come after it. Threads that do this together
   write the same values. */
static void summarise_tile(const cbma_models *models, ptrdiff_t tile, const double *signs,
                           float *node_planes) {
    for (ptrdiff_t k = tile * CBMA_TILE; k < (tile + 1) * CBMA_TILE; k += DOUBLES) {
        const vdouble unit = 1 / root(MODEL(CBMA_FITTED_SQUARES));
        for (ptrdiff_t item = models->tree.item_count - 1; item >= models->fit.rows; item--) {
            const cbma_item *node = models->tree.items + item;
            vdouble hull[CBMA_NODE_PLANES] = {0}, part[CBMA_NODE_PLANES];
            for (ptrdiff_t j = 0; j < (node->left < 0 ? node->size : 2); j++) {
                if (node->left < 0) {
                    const ptrdiff_t row = models->tree.order[node->first + j];
                    row_ranges(models, k, row, unit, part);
                    if (models->tree.summaries == models->tree.item_count)
                        store_summary(part, node_planes + summary_place(models, k, row));
                    orient(models, signs[row], part);
                } else {
                    const float *from =
                        node_planes + summary_place(models, k, j ? node->right : node->left);
                    UNROLL for (int p = 0; p < CBMA_NODE_PLANES; p++)
                        part[p] = load_widened(from + p * CBMA_LINEAR_PAD);
                }
                UNROLL for (int p = 0; p < CBMA_NODE_PLANES; p++)
                    hull[p] = !j                ? part[p]
                              : is_low_plane(p) ? smaller(part[p], hull[p])
                                                : larger(part[p], hull[p]);
            }
            store_summary(hull, node_planes + summary_place(models, k, item));
        }
    }
}

/* A node's ranges, and by Cauchy-Schwarz the most that the new row does to any of its rows. All are
   over sqrt(c) or c, and residuals are in units of the new S. */
typedef struct {
    vdouble residual[2], height[2], peak[2];
    vdouble moved;    /* the change in a residual, at s = 0 */
    vdouble b;
    vdouble drop;     /* the fall in leverage */
    vdouble off_line; /* the part of that which is not b^2 */
} node_ranges;

INLINE node_ranges ranges_of(const cbma_models *models, ptrdiff_t k, ptrdiff_t item) {
    const float *planes = models->tree.node_planes + summary_place(models, k, item);
#define PLANE(plane) load_widened(planes + (plane) * CBMA_LINEAR_PAD)
    const vdouble cross = PLANE(CBMA_MOST_LEVERAGE) * MODEL(CBMA_MOST_CROSS);
    const vdouble gain = MODEL(CBMA_GAIN);
    node_ranges node = {
        .residual = {PLANE(CBMA_RESIDUAL_LOW), PLANE(CBMA_RESIDUAL_HIGH)},
        .height = {PLANE(CBMA_HEIGHT_LOW), PLANE(CBMA_HEIGHT_HIGH)},
        .peak = {PLANE(CBMA_PEAK_LOW) * LN_2, PLANE(CBMA_PEAK_HIGH) * LN_2},
        .b = cross * gain * MODEL(CBMA_B_UNIT),
        .drop = cross * cross * gain,
    };
    if (models->fit.smoothers) return node;
    const vdouble w = PLANE(CBMA_MOST_WHITENING), on_mean = w * w * MODEL(CBMA_MEAN_LEVERAGE);
    const vdouble unit = 1 / root(MODEL(CBMA_GROWTH));
    node.residual[0] *= unit, node.residual[1] *= unit;
    node.moved = w * magnitude(MODEL(CBMA_MEAN_OFFSET)) + cross * magnitude(MODEL(CBMA_OFFSET));
    node.moved *= MODEL(CBMA_A_UNIT);
    node.b += w * MODEL(CBMA_MEAN_GAIN) * MODEL(CBMA_B_UNIT);
    node.drop += on_mean;
    node.off_line = 2 * (on_mean + cross * cross * (MODEL(CBMA_NEW_COMPLEMENT) - gain));
    return node;
#undef PLANE
}

/* A node as a pair, for the paper's score or the tail score. */
INLINE void node_pair(const cbma_models *models, ptrdiff_t k, ptrdiff_t item, vdouble *out) {
    const node_ranges node = ranges_of(models, k, item);
    vdouble low = node.residual[0] - node.moved, high = node.residual[1] + node.moved, factor;
    if (models->score->in_sample) {
        factor = 1 / root(larger(1 - node.drop, splat(0.5)));
        out[CBMA_B_RADIUS] = smaller(node.b * factor, splat(1));
        out[CBMA_PAIR_AMPLITUDE] = smaller(exp_within(node.height[1], -690, 1) * factor, splat(1));
        out[CBMA_LEAST_PAIR_AMPLITUDE] = larger(exp_doubles(node.height[0]) - 2e-300, splat(0));
    } else {
        factor = 1 / root(1 + smaller(node.drop, splat(1e20)));
        out[CBMA_B_RADIUS] = 1 / root(1 + 1 / (node.b * node.b + 1e-200));
        out[CBMA_PAIR_AMPLITUDE] = node.height[1];
        out[CBMA_LEAST_PAIR_AMPLITUDE] = node.height[0] + log_normal(factor);
    }
    low = larger(smaller(low, low * factor), splat(-1));
    high = smaller(larger(high, high * factor), splat(1));
    out[CBMA_A] = (high + low) / 2, out[CBMA_B] = splat(0);
    out[CBMA_A_RADIUS] = magnitude(high - low) / 2;
}

/* Makes sure of the training planes and the nodes' ranges, for the block that has model k. */
INLINE void need_block(const cbma_models *models, ptrdiff_t k) {
    if (!models->tree.filled[k / CBMA_LINEAR_PAD])
        models->tree.fill(models->tree.worker, k / CBMA_LINEAR_PAD);
}
