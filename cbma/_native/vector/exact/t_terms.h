/* The terms of the leave-one-out score, in float32. As a function of s a term is a Student-t curve,
   peak (1 + bend (s - centre)^2)^-power, and a node's terms lie between two such curves. */

/* Peaks are logs to base 2. */
enum { PEAK_LOW, PEAK_HIGH, CENTRE_LOW, CENTRE_HIGH, BEND_LOW, BEND_HIGH };

/* The most vectors of terms that are worked on together. */
#define T_TERM_RUN 32

INLINE float *t_terms_of(const cbma_models *models, ptrdiff_t block, ptrdiff_t slot) {
    return models->row.pool->t_terms +
           (block * models->row.pool->capacity + slot * FLOATS) * CBMA_PAIR_PLANES;
}

/* Moved down or up by more than its own roundings, and those of the steps that follow. */
INLINE vfloat outward(vfloat x, int high, float part, float least) {
    return x + (high ? 1.0f : -1.0f) * (part * magnitude_floats(x) + least);
}

/* Sets a block's ends and lifts. Each model takes those of its transform by a blend. */
static void span_block_floats(cbma_models *models, ptrdiff_t block) {
    const ptrdiff_t stride = models->fit.stride;
    const double *table = models->model + block;
    float *floats = models->model_floats + block;
#define HALF(row) load(table + (row) * stride + half * DOUBLES)
    vdouble places[2], z[2][2] = {0};
    vfloat lifts[2] = {0};
    UNROLL for (int half = 0; half < 2; half++) places[half] = HALF(CBMA_TRANSFORM);
    const vfloat own = to_floats(places[0], places[1]);
    for (int j = 0; j < models->fit.transforms; j++) {
        const cbma_span *span = models->interval.spans + j;
        UNROLL for (int high = 0; high < 2; high++) {
            UNROLL for (int half = 0; half < 2; half++)
                z[high][half] =
                    where(at_most(splat(j), places[half]), splat(span->z[high]), z[high][half]);
            lifts[high] =
                by_sign(own - (float)j, lifts[high], splat_floats(span->float_lift[0][high]));
        }
    }
    UNROLL for (int high = 0; high < 2; high++) {
        UNROLL for (int half = 0; half < 2; half++)
            z[high][half] = (z[high][half] - HALF(CBMA_ORIGIN)) * HALF(CBMA_SLOPE);
        /* Past 1e15 a term is nothing, and float32 could not square s. */
        const vfloat end = larger_floats(to_floats(z[high][0], z[high][1]), splat_floats(-1e15f));
        store_floats(floats + (CBMA_S_LOW + high) * stride,
                     outward(smaller_floats(end, splat_floats(1e15f)), high, 3e-7f, 0));
        store_floats(floats + (CBMA_LIFT + high) * stride, lifts[high]);
    }
#undef HALF
    for (int row = 2; row < 2 * models->fit.kinds; row++) {
        vfloat lift = {0};
        for (int j = 0; j < models->fit.transforms; j++)
            lift = by_sign(own - (float)j, lift,
                           splat_floats(models->interval.spans[j].float_lift[row / 2][row % 2]));
        store_floats(floats + (CBMA_LIFT + row) * stride, lift);
    }
    models->interval.spanned_floats = block + FLOATS;
}

INLINE vfloat peaks_to_floats(vdouble first, vdouble second) {
    return to_floats(larger(first * LOG2_E, splat(-1e30)), larger(second * LOG2_E, splat(-1e30)));
}

INLINE void linear_row_t_terms(const cbma_models *models, const ptrdiff_t *halves, ptrdiff_t row,
                               vfloat *t_terms) {
    vdouble peak[2], complement[2], left[2], deleted[2], centre[2];
    updated pair = update_row(models, halves[0], row);
    UNROLL for (int half = 0; half < 2; half++) {
        const ptrdiff_t k = halves[half];
        if (k > halves[0]) pair = update_row(models, k, row);
        /* The complement that the row would have without the new one. */
        left[half] = larger(pair.complement - pair.b * pair.b, 2e-15 * pair.complement);
        const vdouble ratio = pair.a / left[half];
        peak[half] = log_base(models, k) + pair.amplitude, complement[half] = pair.complement;
        deleted[half] = smaller(ratio * pair.a, splat(1 - 1e-15)), centre[half] = ratio * pair.b;
    }
    const vfloat lost = to_floats(deleted[0], deleted[1]);
    const vfloat kept = to_floats(1 - deleted[0], 1 - deleted[1]);
    const vfloat whole = to_floats(complement[0], complement[1]);
    const vfloat inverse = 1 / (whole * kept), own = to_floats(left[0], left[1]);
    /* log2(kept), from whichever of the two holds its digits. */
    vfloat unit;
    const vints exponent = nearest_exponent(kept, &unit);
    const vfloat fraction = by_sign(lost - 0.25f, -lost, kept * unit - 1);
    const vfloat gain = -(float)models->fit.power * log2_of_parts(exponent, fraction);
    const vfloat weight = peaks_to_floats(peak[0], peak[1]),
                 lift = gain - 0.5f * log2_floats(whole);
    /* The last part is float64's own error of a difference that nearly cancels. */
    const vfloat error = 1e-6f * (magnitude_floats(weight) + lift) +
                         (float)(4e-15 * models->fit.power) * inverse * whole * (whole / own);
    UNROLL for (int high = 0; high < 2; high++) {
        t_terms[PEAK_LOW + high] = weight + lift + (high ? error : -error);
        t_terms[CENTRE_LOW + high] = to_floats(centre[0], centre[1]);
        t_terms[BEND_LOW + high] = own * inverse;
    }
}

INLINE void linear_node_t_terms(const cbma_models *models, const ptrdiff_t *halves, ptrdiff_t node,
                                vfloat *t_terms) {
    vdouble peak[2][2], reach[2], kept[2][2], drop[2];
    node_ranges ranges = ranges_of(models, halves[0], node);
    UNROLL for (int half = 0; half < 2; half++) {
        const ptrdiff_t k = halves[half];
        if (k > halves[0]) ranges = ranges_of(models, k, node);
        const vdouble most = larger(ranges.residual[1], -ranges.residual[0]);
        const vdouble least = larger(ranges.residual[0], splat(0));
        const vdouble base = log_base(models, k) + MODEL(CBMA_LOG_GROWTH);
        const vdouble fitted = 1 / MODEL(CBMA_GROWTH);
        /* The sum of squares without a row, before the new one is added. */
        kept[0][half] = larger(fitted - most * most, splat(1e-30));
        kept[1][half] = larger(fitted - least * least, splat(1e-15));
        const vdouble added = 1 - fitted + most * (most * ranges.off_line + 2 * ranges.moved);
        peak[0][half] = base + ranges.peak[0] - models->fit.power * added / kept[0][half];
        peak[1][half] = base + ranges.peak[1];
        reach[half] = smaller((most + ranges.moved) * ranges.b, splat(1e16));
        drop[half] = smaller(ranges.drop, splat(1e20));
    }
    const vfloat spread = to_floats(drop[0], drop[1]);
    t_terms[PEAK_LOW] = peaks_to_floats(peak[0][0], peak[0][1]) - 0.5f * log2_1p_floats(spread);
    t_terms[PEAK_HIGH] = peaks_to_floats(peak[1][0], peak[1][1]);
    UNROLL for (int high = 0; high < 2; high++)
        t_terms[PEAK_LOW + high] = outward(t_terms[PEAK_LOW + high], high, 1e-6f, 1e-5f);
    t_terms[CENTRE_HIGH] = to_floats(reach[0], reach[1]);
    t_terms[CENTRE_LOW] = -t_terms[CENTRE_HIGH];
    t_terms[BEND_LOW] = 1 / (to_floats(kept[1][0], kept[1][1]) * (1 + spread));
    t_terms[BEND_HIGH] = 1 / to_floats(kept[0][0], kept[0][1]);
}

static void linear_t_terms(const cbma_models *models, ptrdiff_t block, ptrdiff_t node, float *out) {
    const ptrdiff_t halves[2] = {block, second_half(models, block)};
    vfloat t_terms[CBMA_PAIR_PLANES];
    if (node < models->fit.rows) linear_row_t_terms(models, halves, node, t_terms);
    else linear_node_t_terms(models, halves, node, t_terms);
    const vfloat absent = to_floats(splat(0), splat(halves[1] == block ? -1 : 0));
    UNROLL for (int high = 0; high < 2; high++) {
        t_terms[CENTRE_LOW + high] = outward(t_terms[CENTRE_LOW + high], high, 3e-7f, 0);
        t_terms[PEAK_LOW + high] = by_sign(absent, splat_floats(-1e30f), t_terms[PEAK_LOW + high]);
    }
    UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++) store_floats(out + j * FLOATS, t_terms[j]);
}

/* A Gaussian process's t_terms, whether the lanes hold models or rows. */
INLINE void shifted_t_terms(const float *summary, vfloat base, shift_range b, vfloat *t_terms) {
    const vfloat x = SUMMARY(CBMA_RESIDUAL_HIGH);
    const vfloat reach = larger_floats(x, -SUMMARY(CBMA_RESIDUAL_LOW)) * b.radius;
    const vfloat error = 3e-7f * magnitude_floats(base) + 1e-5f;
    UNROLL for (int high = 0; high < 2; high++) {
        const vfloat peak = outward(SUMMARY(CBMA_PEAK_LOW + high), high, 2e-7f, 0) + base;
        t_terms[PEAK_LOW + high] = peak + b.log_shrink[high] + (high ? error : -error);
        t_terms[CENTRE_LOW + high] = x * b.middle + (high ? reach : -reach);
        t_terms[BEND_LOW + high] = SUMMARY(CBMA_BEND_LOW + high) * b.shrink[high];
    }
}

INLINE void process_t_terms(cbma_models *models, ptrdiff_t k, ptrdiff_t node, float *out) {
    const float *summary = models->tree.node_planes + summary_place(models, k, node);
    vfloat t_terms[CBMA_PAIR_PLANES];
    shifted_t_terms(summary, MODEL_FLOATS(CBMA_BASE), shifts_of(models, k, node, summary), t_terms);
    UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++) store_floats(out + j * FLOATS, t_terms[j]);
}

/* Makes the node's t_terms up to model `stop`, a multiple of FLOATS. */
static void make_t_terms(cbma_models *models, ptrdiff_t stop, ptrdiff_t node) {
    const ptrdiff_t slot = models->row.pool->slots[node];
    /* A loop of their own lets the shifts' sums overlap. */
    if (models->fit.smoothers && node < models->fit.rows && stop > FLOATS)
        need_shifts(models, stop, node);
    for (ptrdiff_t k = models->row.pool->held[slot].t_terms; k < stop; k += FLOATS) {
        need_block(models, k);
        if (models->fit.smoothers) process_t_terms(models, k, node, t_terms_of(models, k, slot));
        else linear_t_terms(models, k, node, t_terms_of(models, k, slot));
    }
    models->row.pool->held[slot].t_terms = stop;
}

/* The low or high term's lifted peak, and bend (s - centre)^2 where it is lowest or highest between
   the two s. */
INLINE vfloat t_term_peak(const vfloat *t_terms, const vfloat *s, vfloat lift, int high,
                          vfloat *square) {
    const vfloat zero = splat_floats(0), right = s[!high] - t_terms[CENTRE_LOW + high];
    const vfloat left = t_terms[CENTRE_HIGH - high] - s[high];
    const vfloat peak = lift + t_terms[PEAK_LOW + high];
    const vfloat away = larger_floats(larger_floats(left, right), zero);
    const vfloat whole = away * away * t_terms[BEND_HIGH - high];
    *square = smaller_floats(whole, splat_floats(1e30f));
    /* Where s or its square was cut short, the term has no lower bound. */
    return high ? peak : peak - larger_floats(larger_floats(away - 1e14f, whole - 1e29f), zero);
}

/* The log of the term there, to base 2. */
INLINE vfloat t_term_height(const cbma_models *models, vfloat peak, vfloat square, int high) {
    const float power = models->fit.power * (high ? 1 - 2e-6 : 1 + 2e-6);
    return smaller_floats(peak - power * log2_1p_floats(square), splat_floats(60));
}

/* Low or high bounds on each node's sum of terms from model `first` to `stop`, which come to at
   most T_TERM_RUN vectors. Each step is taken for all of those before the next, so their latencies
   overlap. */
INLINE void sum_t_terms(cbma_models *models, ptrdiff_t first, ptrdiff_t stop,
                        const ptrdiff_t *nodes, ptrdiff_t count, int high, float *sums) {
    vfloat squares[T_TERM_RUN + 1], terms[T_TERM_RUN + 1];
    const ptrdiff_t each = (size_t)(stop - first) / FLOATS, vectors = each * count;
    while (models->interval.spanned_floats < stop)
        span_block_floats(models, models->interval.spanned_floats);
    for (ptrdiff_t i = 0; i < count; i++)
        if (models->row.pool->held[models->row.pool->slots[nodes[i]]].t_terms < stop)
            make_t_terms(models, stop, nodes[i]);
    for (ptrdiff_t i = 0, v = 0; i < count; i++) {
        const ptrdiff_t slot = models->row.pool->slots[nodes[i]],
                        lift = lift_row(models, nodes[i], high);
        for (ptrdiff_t k = first; k < stop; k += FLOATS, v++) {
            const vfloat s[2] = {MODEL_FLOATS(CBMA_S_LOW), MODEL_FLOATS(CBMA_S_HIGH)};
            const vfloat *t_terms = (const vfloat *)t_terms_of(models, k, slot);
            terms[v] = t_term_peak(t_terms, s, MODEL_FLOATS(lift), high, squares + v);
        }
    }
    terms[vectors] = splat_floats(0);
    for (ptrdiff_t v = 0; v < vectors; v++)
        terms[v] = t_term_height(models, terms[v], squares[v], high);
    for (ptrdiff_t v = 0; v < vectors; v += 2) exp2_abreast(terms + v, 2);
    for (ptrdiff_t i = 0, v = 0; i < count; i++) {
        vfloat sum = terms[v++];
        for (ptrdiff_t j = 1; j < each; j++) sum += terms[v++];
        sums[i] = total_in_float32(sum);
    }
}
