/* What the scores share about the models: adding a new row to them, and spanning an interval. */

#define MODEL(row) load(models->model + (row) * models->fit.stride + k)
#define SET_MODEL(row, value) store(models->model + (row) * models->fit.stride + k, value)
#define MODEL_FLOATS(row) load_floats(models->model_floats + (row) * models->fit.stride + k)
#define SET_FLOATS(row, value) \
    store_as_floats(models->model_floats + (row) * models->fit.stride + k, value)
#define SPAN(field) of_span(models, k, offsetof(cbma_span, field))
#define EACH_VECTOR for (ptrdiff_t k = 0; k < models->row.models; k += DOUBLES)

/* A field of the span of each model's transform. */
INLINE vdouble of_span(const cbma_models *models, ptrdiff_t k, size_t offset) {
#define FIELD(j) *(const double *)((const char *)(models->interval.spans + (j)) + offset)
    vdouble value = splat(FIELD(0));
    /* A blend for each transform is cheaper than a load for each lane. */
    if (models->fit.transforms <= DOUBLES + 1) {
        for (int j = 1; j < models->fit.transforms; j++)
            value = where(at_most(splat(j), MODEL(CBMA_TRANSFORM)), splat(FIELD(j)), value);
        return value;
    }
    UNROLL for (int lane = 0; lane < DOUBLES; lane++)
        value[lane] = FIELD(models->fit.transform_of[k + lane]);
    return value;
#undef FIELD
}

INLINE vmask has_transform(const cbma_models *models, ptrdiff_t k, double transform) {
    return less(magnitude(MODEL(CBMA_TRANSFORM) - transform), splat(0.5));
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
    const double root_df = sqrt(2 * models->fit.power);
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

/* Completes the table for the models from `first` to `stop`, once an Update has set its part.
   Returns their greatest log weight, or NaN where a value overflows. */
static double add_models(cbma_models *models, ptrdiff_t first, ptrdiff_t stop) {
    vdouble top = splat(-INFINITY);
    for (ptrdiff_t k = first; k < stop; k += DOUBLES) {
        const vdouble w = MODEL(CBMA_NEW_WHITENING), complement = MODEL(CBMA_NEW_COMPLEMENT);
        const vdouble squares = MODEL(CBMA_SQUARES), fitted = MODEL(CBMA_FITTED_SQUARES);
        const vmask finite = less(squares + magnitude(MODEL(CBMA_ORIGIN)), splat(INFINITY));
        if (!all_lanes(finite & less(splat(0), complement))) return NAN;
        const vdouble a_unit = 1 / root(squares), root_complement = root(complement);
        vdouble growth = splat(1), log_growth = {0};
        if (!all_lanes(at_most(squares, fitted)))
            growth = squares / fitted, log_growth = models->fit.power * log_doubles(growth);
        SET_MODEL(CBMA_A_UNIT, a_unit), SET_MODEL(CBMA_B_UNIT, 1 / root_complement);
        SET_MODEL(CBMA_SLOPE, w * root_complement * a_unit);
        SET_MODEL(CBMA_GROWTH, growth), SET_MODEL(CBMA_LOG_GROWTH, log_growth);
        SET_MODEL(CBMA_MOST_CROSS, root(MODEL(CBMA_MOST_CROSS2)));
        SET_MODEL(CBMA_LOG_WEIGHT, MODEL(CBMA_FITTED_WEIGHT) - log_growth);
    }
    models->score->weigh(models, first, stop);
    for (ptrdiff_t k = first; k < stop; k += DOUBLES) top = larger(MODEL(CBMA_LOG_WEIGHT), top);
    return highest(top);
}

/* The log of a vector of models' weights, in the units of their amplitudes. */
INLINE vdouble log_base(const cbma_models *models, ptrdiff_t k) {
    return MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_NEW_LOG_AMPLITUDE);
}

static void range_transforms(cbma_models *models) {
    for (int j = 0; j < models->fit.transforms; j++) {
        vdouble ends[2] = {splat(-INFINITY), splat(-INFINITY)}, steepest = {0}, places;
        vdouble gentlest = splat(INFINITY);
        UNROLL for (int lane = 0; lane < DOUBLES; lane++) places[lane] = lane;
        EACH_VECTOR {
            const vmask own =
                has_transform(models, k, j) & less(places, splat(models->row.models - k));
            ends[0] = where(own, larger(-MODEL(CBMA_ORIGIN), ends[0]), ends[0]);
            ends[1] = where(own, larger(MODEL(CBMA_ORIGIN), ends[1]), ends[1]);
            steepest = where(own, larger(MODEL(CBMA_SLOPE), steepest), steepest);
            const vmask possible = own & less(splat(CBMA_RULED_OUT), MODEL(CBMA_FITTED_WEIGHT));
            gentlest = where(possible, smaller(MODEL(CBMA_SLOPE), gentlest), gentlest);
        }
        cbma_transform_models *all = models->row.by_transform + j;
        all->origins[0] = -highest(ends[0]), all->origins[1] = highest(ends[1]);
        all->gentlest = -highest(-gentlest), all->steepest = highest(steepest);
        all->log_weight = NAN;
    }
}

/* As `span_width`, for the narrowest and nearest model that a transform could have. */
INLINE double transform_width(const cbma_models *models, int j) {
    const cbma_span *span = models->interval.spans + j;
    const cbma_transform_models *own = models->row.by_transform + j;
    if (span->candidate[1] == -INFINITY || !(own->steepest > 0)) return -1;
    if (span->z[0] == span->z[1]) return span->candidate[1] - span->candidate[0];
    const double away = greater(span->z[0] - own->origins[1], own->origins[0] - span->z[1]) / 8;
    const double scale = greater(away, 1 / (own->steepest * sqrt(2 * models->fit.power)));
    const double scales = (span->z[1] - span->z[0]) / scale;
    return scales >= 0 ? greater(span->candidate[1] - span->candidate[0], scales) : INFINITY;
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

/* The row of the model table that holds a bound on the lift of this node. */
INLINE int lift_row(const cbma_models *models, ptrdiff_t node, int high) {
    return CBMA_LIFT + 2 * models->tree.nodes[node].kind + high;
}

/* The nodes of the tree of training rows: their ranges, and how far a new row can move those. */

INLINE ptrdiff_t summary_place(const cbma_models *models, ptrdiff_t k, ptrdiff_t node) {
    const ptrdiff_t summary =
        (size_t)k / CBMA_LINEAR_PAD * models->tree.summaries + models->tree.nodes[node].summary;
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
    /* Float64's own error of a difference that nearly cancels. */
    const vdouble error = smaller(1e-14 * bend, splat(10));
    UNROLL for (int high = 0; high < 2; high++) {
        out[CBMA_RESIDUAL_LOW + high] = x, out[CBMA_HEIGHT_LOW + high] = height;
        out[CBMA_PEAK_LOW + high] = (peak + (high ? error : -error) * models->fit.power) * LOG2_E;
        out[CBMA_BEND_LOW + high] =
            high ? bend * (1 + error) : larger(bend * (1 - error), splat(1));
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
        for (ptrdiff_t node = models->tree.node_count - 1; node >= models->fit.rows; node--) {
            const cbma_node *inner = models->tree.nodes + node;
            vdouble hull[CBMA_NODE_PLANES] = {0}, part[CBMA_NODE_PLANES];
            for (ptrdiff_t j = 0; j < (inner->left < 0 ? inner->size : 2); j++) {
                if (inner->left < 0) {
                    const ptrdiff_t row = models->tree.order[inner->first + j];
                    row_ranges(models, k, row, unit, part);
                    if (models->tree.summaries == models->tree.node_count)
                        store_summary(part, node_planes + summary_place(models, k, row));
                    orient(models, signs[row], part);
                } else {
                    const float *from =
                        node_planes + summary_place(models, k, j ? inner->right : inner->left);
                    UNROLL for (int p = 0; p < CBMA_NODE_PLANES; p++)
                        part[p] = load_widened(from + p * CBMA_LINEAR_PAD);
                }
                UNROLL for (int p = 0; p < CBMA_NODE_PLANES; p++)
                    hull[p] = !j                ? part[p]
                              : is_low_plane(p) ? smaller(part[p], hull[p])
                                                : larger(part[p], hull[p]);
            }
            store_summary(hull, node_planes + summary_place(models, k, node));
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

INLINE node_ranges ranges_of(const cbma_models *models, ptrdiff_t k, ptrdiff_t node) {
    const float *planes = models->tree.node_planes + summary_place(models, k, node);
#define PLANE(plane) load_widened(planes + (plane) * CBMA_LINEAR_PAD)
    const vdouble cross = PLANE(CBMA_MOST_LEVERAGE) * MODEL(CBMA_MOST_CROSS);
    const vdouble gain = MODEL(CBMA_GAIN);
    node_ranges ranges = {
        .residual = {PLANE(CBMA_RESIDUAL_LOW), PLANE(CBMA_RESIDUAL_HIGH)},
        .height = {PLANE(CBMA_HEIGHT_LOW), PLANE(CBMA_HEIGHT_HIGH)},
        .peak = {PLANE(CBMA_PEAK_LOW) * LN_2, PLANE(CBMA_PEAK_HIGH) * LN_2},
        .b = cross * gain * MODEL(CBMA_B_UNIT),
        .drop = cross * cross * gain,
    };
    if (models->fit.smoothers) return ranges;
    const vdouble w = PLANE(CBMA_MOST_WHITENING), on_mean = w * w * MODEL(CBMA_MEAN_LEVERAGE);
    const vdouble unit = 1 / root(MODEL(CBMA_GROWTH));
    ranges.residual[0] *= unit, ranges.residual[1] *= unit;
    ranges.moved = w * magnitude(MODEL(CBMA_MEAN_OFFSET)) + cross * magnitude(MODEL(CBMA_OFFSET));
    ranges.moved *= MODEL(CBMA_A_UNIT);
    ranges.b += w * MODEL(CBMA_MEAN_GAIN) * MODEL(CBMA_B_UNIT);
    ranges.drop += on_mean;
    ranges.off_line = 2 * (on_mean + cross * cross * (MODEL(CBMA_NEW_COMPLEMENT) - gain));
    return ranges;
#undef PLANE
}

/* A node as a pair, for the paper's score or the tail score. */
INLINE void node_pair(const cbma_models *models, ptrdiff_t k, ptrdiff_t node, vdouble *out) {
    const node_ranges ranges = ranges_of(models, k, node);
    vdouble low = ranges.residual[0] - ranges.moved, high = ranges.residual[1] + ranges.moved;
    vdouble factor;
    if (models->score->in_sample) {
        factor = 1 / root(larger(1 - ranges.drop, splat(0.5)));
        out[CBMA_B_RADIUS] = smaller(ranges.b * factor, splat(1));
        out[CBMA_PAIR_AMPLITUDE] =
            smaller(exp_within(ranges.height[1], -690, 1) * factor, splat(1));
        out[CBMA_LEAST_PAIR_AMPLITUDE] = larger(exp_doubles(ranges.height[0]) - 2e-300, splat(0));
    } else {
        factor = 1 / root(1 + smaller(ranges.drop, splat(1e20)));
        out[CBMA_B_RADIUS] = 1 / root(1 + 1 / (ranges.b * ranges.b + 1e-200));
        out[CBMA_PAIR_AMPLITUDE] = ranges.height[1];
        out[CBMA_LEAST_PAIR_AMPLITUDE] = ranges.height[0] + log_normal(factor);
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
