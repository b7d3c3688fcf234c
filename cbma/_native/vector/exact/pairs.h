/* The update of each (node, model) pair for one new row. A pair is updated when a bound first needs
   it, so a light model, or a row inside a settled node, costs nothing. */

static void empty_pool(cbma_pool *pool) {
    while (pool->used) pool->slots[pool->held[--pool->used].owner] = -1;
}

/* Gives each of these nodes a slot, where it has none. */
INLINE void claim_slots(const cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count) {
    cbma_pool *pool = models->row.pool;
    if (pool->used + count > pool->capacity) empty_pool(pool);
    for (ptrdiff_t i = 0; i < count; i++) {
        if (pool->slots[nodes[i]] >= 0) continue;
        const ptrdiff_t slot = pool->slots[nodes[i]] = pool->used++;
        pool->held[slot] = (cbma_slot){.owner = nodes[i]};
        for (ptrdiff_t j = 0; j * FLOATS < models->fit.stride; j += 4)
            memset(pool->flags + slot * (models->fit.stride >> 2) + j, 0, 4);
    }
}

INLINE double *pairs_of(const cbma_models *models, ptrdiff_t k, ptrdiff_t node) {
    const cbma_pool *pool = models->row.pool;
    return pool->doubles +
           CBMA_PLACE(CBMA_PAIR_PLANES, pool->capacity, pool->slots[node], (size_t)k);
}

INLINE float *pair_floats_of(const cbma_models *models, ptrdiff_t block, ptrdiff_t node) {
    const cbma_pool *pool = models->row.pool;
    return pool->floats + (block * pool->capacity + pool->slots[node] * FLOATS) * CBMA_PAIR_PLANES;
}

/* Whether the node has yet to meet this block in this precision. From now on it has. */
INLINE int first_meeting(const cbma_models *models, ptrdiff_t block, ptrdiff_t node, int single) {
    const cbma_pool *pool = models->row.pool;
    char *flags =
        pool->flags + pool->slots[node] * (models->fit.stride >> 2) + (size_t)block / FLOATS;
    const int is_first = !(*flags & 1 << single);
    *flags |= 1 << single;
    return is_first;
}

INLINE vdouble cross_terms(const cbma_models *models, ptrdiff_t k, ptrdiff_t row) {
    if (models->fit.smoothers) return smoother_crosses(models, k, row);
    vdouble t = {0};
    for (ptrdiff_t j = 0; j < models->fit.dimensions; j++)
        t += models->fit.basis[j * models->fit.row_stride + row] *
             load(models->row.direction + j * models->fit.stride + k);
    return t;
}

/* A vector of pairs after the rank-one update, before a score scales them by their leverage. */
typedef struct {
    vdouble a, b, complement, amplitude;
} updated;

/* `model` holds the first rows of the table, and `t` the cross terms. */
INLINE updated update_pair(const vdouble *model, vdouble t, const double *training,
                           ptrdiff_t plane) {
    vdouble w = load(training + CBMA_WHITENING * plane);
    vdouble drop = w * w * (model[CBMA_MEAN_LEVERAGE] + model[CBMA_GAIN] * t * t);
    vdouble complement = load(training + CBMA_COMPLEMENT * plane) + drop;
    vdouble moved = w * (model[CBMA_MEAN_OFFSET] + model[CBMA_OFFSET] * t);
    return (updated){
        .a = (load(training + CBMA_RESIDUAL * plane) - moved) * model[CBMA_A_UNIT],
        .b = -w * (model[CBMA_MEAN_GAIN] + model[CBMA_GAIN] * t) * model[CBMA_B_UNIT],
        .complement = smaller(larger(complement, splat(1e-16)), splat(1)),
        .amplitude = load(training + CBMA_AMPLITUDE * plane),
    };
}

INLINE updated update_row(const cbma_models *models, ptrdiff_t k, ptrdiff_t row) {
    vdouble model[CBMA_B_UNIT + 1];
    const vdouble t = cross_terms(models, k, row);
    UNROLL for (int j = 0; j <= CBMA_B_UNIT; j++) model[j] = MODEL(j);
    const ptrdiff_t place = CBMA_PLACE(CBMA_TRAINING_PLANES, models->fit.row_stride, row, k);
    return update_pair(model, t, models->fit.training + place, CBMA_TILE);
}

/* Sets a, b and the amplitude. */
INLINE void finish_pair(int in_sample, updated pair, vdouble *out) {
    vdouble factor = in_sample ? inverse_root1p(1 - pair.complement) : 1 / root(pair.complement);
    out[CBMA_A] = pair.a * factor, out[CBMA_B] = pair.b * factor;
    if (in_sample) {
        out[CBMA_PAIR_AMPLITUDE] = pair.amplitude * factor;
        return;
    }
    out[CBMA_B] = smaller(larger(out[CBMA_B], splat(-1 + 1e-15)), splat(1 - 1e-15));
    out[CBMA_PAIR_AMPLITUDE] = pair.amplitude - 0.5 * log_normal(pair.complement);
}

/* A row's pair within 4e-7, from two vectors of models. Logarithms are to base 2. */
INLINE void finish_pair_floats(int in_sample, updated low, updated high, vfloat *out) {
    vfloat complement = to_floats(low.complement, high.complement);
    vfloat amplitude = to_floats(low.amplitude, high.amplitude);
    vfloat factor = 1 / root_floats(in_sample ? 2 - complement : complement);
    out[CBMA_A] = to_floats(low.a, high.a) * factor,
    out[CBMA_B] = to_floats(low.b, high.b) * factor;
    out[CBMA_A_RADIUS] = out[CBMA_B_RADIUS] = splat_floats(0);
    out[CBMA_PAIR_AMPLITUDE] = out[CBMA_LEAST_PAIR_AMPLITUDE] =
        in_sample ? amplitude * factor : amplitude * (float)LOG2_E - 0.5f * log2_floats(complement);
}

/* Where the block's second vector has no model in use, the first stands in for it. */
INLINE ptrdiff_t second_half(const cbma_models *models, ptrdiff_t block) {
    return block + DOUBLES < models->row.models ? block + DOUBLES : block;
}

static void pair_doubles(cbma_models *models, ptrdiff_t block, ptrdiff_t node) {
    need_block(models, block);
    for (ptrdiff_t k = block; k <= second_half(models, block); k += DOUBLES) {
        vdouble pair[CBMA_PAIR_PLANES] = {0};
        if (node < models->fit.rows) {
            finish_pair(models->score->in_sample, update_row(models, k, node), pair);
            pair[CBMA_LEAST_PAIR_AMPLITUDE] = pair[CBMA_PAIR_AMPLITUDE];
        } else
            node_pair(models, k, node, pair);
        UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++)
            store(pairs_of(models, k, node) + j * CBMA_TILE, pair[j]);
    }
}

/* For the paper's score or the tail score. */
static void pair_floats(cbma_models *models, ptrdiff_t block, ptrdiff_t node) {
    need_block(models, block);
    const ptrdiff_t second = second_half(models, block);
    const int in_sample = models->score->in_sample;
    vfloat pair[CBMA_PAIR_PLANES];
    if (models->fit.smoothers) {
        process_pair(models, block, node, pair);
    } else if (node < models->fit.rows) {
        const updated low = update_row(models, block, node);
        const updated high = second > block ? update_row(models, second, node) : low;
        finish_pair_floats(in_sample, low, high, pair);
    } else {
        vdouble low[CBMA_PAIR_PLANES], high[CBMA_PAIR_PLANES];
        node_pair(models, block, node, low), node_pair(models, second, node, high);
        UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++) pair[j] = to_floats(low[j], high[j]);
        pair[CBMA_A_RADIUS] *= 1 + 1e-6f, pair[CBMA_B_RADIUS] *= 1 + 1e-6f;
        if (!in_sample) {
            pair[CBMA_PAIR_AMPLITUDE] *= (float)LOG2_E;
            pair[CBMA_LEAST_PAIR_AMPLITUDE] *= (float)LOG2_E;
        }
    }
    if (in_sample)
        pair[CBMA_PAIR_AMPLITUDE] = larger_floats(pair[CBMA_PAIR_AMPLITUDE], splat_floats(1e-20f));
    if (second == block) {
        const vfloat absent = to_floats(splat(0), splat(-1));
        const vfloat nothing = splat_floats(in_sample ? 0 : -1e30f);
        pair[CBMA_PAIR_AMPLITUDE] = by_sign(absent, nothing, pair[CBMA_PAIR_AMPLITUDE]);
        pair[CBMA_LEAST_PAIR_AMPLITUDE] = by_sign(absent, nothing, pair[CBMA_LEAST_PAIR_AMPLITUDE]);
    }
    UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++)
        store_floats(pair_floats_of(models, block, node) + j * FLOATS, pair[j]);
}

/* Updates those of the listed nodes that this block of models has not yet met. */
INLINE void pair_nodes(cbma_models *models, ptrdiff_t block, const ptrdiff_t *nodes,
                       ptrdiff_t count, int in_float32) {
    for (ptrdiff_t i = 0; i < count; i++)
        if (first_meeting(models, block, nodes[i], in_float32))
            (in_float32 ? pair_floats : pair_doubles)(models, block, nodes[i]);
}

/* The middle and radius of the scaled residual x = a p + b q, over the node and the interval. */
INLINE void residual_range(const cbma_models *models, ptrdiff_t k, const double *pair,
                           vdouble *middle, vdouble *radius) {
    const vdouble a = load(pair + CBMA_A * CBMA_TILE), b = load(pair + CBMA_B * CBMA_TILE);
    const vdouble p = MODEL(CBMA_P_MIDDLE), q = MODEL(CBMA_Q_MIDDLE);
    const vdouble p_radius = MODEL(CBMA_P_RADIUS), q_radius = MODEL(CBMA_Q_RADIUS);
    *middle = a * p + b * q;
    *radius = magnitude(a) * p_radius + load(pair + CBMA_A_RADIUS * CBMA_TILE) * (p + p_radius) +
              magnitude(b) * q_radius +
              load(pair + CBMA_B_RADIUS * CBMA_TILE) * (magnitude(q) + q_radius);
}

INLINE void residual_range_floats(const cbma_models *models, ptrdiff_t k, const float *pair,
                                  vfloat *middle, vfloat *radius) {
    const vfloat a = load_floats(pair + CBMA_A * FLOATS), b = load_floats(pair + CBMA_B * FLOATS);
    const vfloat p = MODEL_FLOATS(CBMA_P_MIDDLE), q = MODEL_FLOATS(CBMA_Q_MIDDLE);
    const vfloat p_radius = MODEL_FLOATS(CBMA_P_RADIUS), q_radius = MODEL_FLOATS(CBMA_Q_RADIUS);
    *middle = a * p + b * q;
    *radius = magnitude_floats(a) * p_radius + magnitude_floats(b) * q_radius +
              load_floats(pair + CBMA_A_RADIUS * FLOATS) * (p + p_radius) +
              load_floats(pair + CBMA_B_RADIUS * FLOATS) * (magnitude_floats(q) + q_radius);
}
