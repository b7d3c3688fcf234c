/* The two routines through which the search sees any score of the conjugate models. */

/* Bounds everything that the training rows share over one interval of y, which may be a point.
 *
 * A model is skipped where its terms, in all, could not move any row's excess by more than
 * `negligible` times the new row's score. Returns the interval's width in predictive scales, the
 * most over the models, or NaN where none can produce these y.
 */
static double span_models(cbma_models *models, double negligible) {
    return models->score == CBMA_POSTERIOR_SCORE ? span_posterior(models, negligible)
           : models->score == CBMA_LOO_SCORE     ? span_loo(models, negligible)
                                                 : span_tail(models, negligible);
}

INLINE void add_terms(const cbma_models *models, int score, int in_float32, int high, ptrdiff_t k,
                      const ptrdiff_t *rows, int count, vdouble *sums, vfloat *float_sums) {
    if (score == CBMA_POSTERIOR_SCORE) {
        if (in_float32) posterior_terms_floats(models, k, rows, count, high, float_sums);
        else posterior_terms(models, k, rows, count, high, sums);
    } else if (in_float32) loo_terms_floats(models, k, rows, count, high, float_sums);
    else loo_terms(models, k, rows, count, high, sums);
}

/* A low or high bound on the sum of the heavy models' terms, for up to ROW_RUN rows. */
INLINE void sum_terms(const cbma_models *shared, int score, int in_float32, int high,
                      const ptrdiff_t *rows, ptrdiff_t count, double *out) {
    /* A copy, so that the compiler need not reload its fields after each store. */
    const cbma_models own = *shared, *models = &own;
    vdouble sums[ROW_RUN];
    vfloat float_sums[ROW_RUN];
    for (ptrdiff_t i = 0; i < count; i++)
        if (in_float32) float_sums[i] = splat_floats(0);
        else sums[i] = splat(0);
    for (ptrdiff_t place = 0; place < models->heavy_count; place++) {
        const ptrdiff_t block = models->heavy[place];
        pair_rows(shared, block, rows, count, in_float32);
        const ptrdiff_t stop = in_float32 ? block + 1 : fewer(block + FLOATS, models->models);
        for (ptrdiff_t k = block; k < stop; k += DOUBLES) {
            ptrdiff_t i = 0;
            for (; i + 4 <= count; i += 4)
                add_terms(models, score, in_float32, high, k, rows + i, 4, sums + i,
                          float_sums + i);
            for (; i < count; i++)
                add_terms(models, score, in_float32, high, k, rows + i, 1, sums + i,
                          float_sums + i);
        }
    }
    ptrdiff_t i = 0;
    for (; in_float32 && i + 4 <= count; i += 4) four_totals(float_sums + i, out + i);
    for (; i < count; i++) out[i] = in_float32 ? total_floats(float_sums[i]) : total(sums[i]);
}

INLINE void sum_terms_as(const cbma_models *models, int score, int in_float32, int high,
                         const ptrdiff_t *rows, ptrdiff_t count, double *out) {
    if (in_float32 && high) sum_terms(models, score, 1, 1, rows, count, out);
    else if (in_float32) sum_terms(models, score, 1, 0, rows, count, out);
    else if (high) sum_terms(models, score, 0, 1, rows, count, out);
    else sum_terms(models, score, 0, 0, rows, count, out);
}

/* Bounds each listed row's excess over the spanned interval. At a point the upper bound is the
   excess itself. `in_float32` is for intervals, and needs `fits_float32`, except for a lower bound
   under the paper's score. */
static void bound_excess(const cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                         int upper, int in_float32, double *excess) {
    for (ptrdiff_t run; count > 0; count -= run, rows += run, excess += run) {
        run = fewer(count, ROW_RUN);
        if (models->score == CBMA_POSTERIOR_SCORE) {
            sum_terms_as(models, CBMA_POSTERIOR_SCORE, in_float32, upper, rows, run, excess);
            for (ptrdiff_t i = 0; i < run; i++)
                excess[i] += upper ? models->skipped : -models->skipped_cost;
        } else if (models->score == CBMA_LOO_SCORE) {
            sum_terms_as(models, CBMA_LOO_SCORE, in_float32, !upper, rows, run, excess);
            for (ptrdiff_t i = 0; i < run; i++)
                excess[i] = models->new_score[upper] - excess[i] - (upper ? 0 : models->skipped);
        } else
            bound_tail_excess(models, rows, run, upper, in_float32, excess);
    }
}
