/* The routines through which the search sees any score of the conjugate models. */

/* Bounds everything that the training rows share over one interval of y, which may be a point.
 *
 * A model is skipped where its terms, in all, could not move any row's excess by more than
 * `negligible` times the new row's score. Returns the interval's width in predictive scales, the
 * most over the models, or NaN where none can produce these y.
 */
static double span_models(cbma_models *models, double negligible) {
    return models->score == CBMA_POSTERIOR_SCORE ? span_posterior(models, negligible)
           : models->score == CBMA_LOO_SCORE     ? span_loo(models, 0)
                                                 : span_tail(models, negligible);
}

INLINE void bound_in(cbma_models *models, const ptrdiff_t *items, ptrdiff_t count, int upper,
                     int in_float32, double *excess) {
    if (models->score == CBMA_TAIL_SCORE)
        bound_tail_excess(models, items, count, upper, in_float32, excess);
    else if (in_float32) bound_posterior_excess(models, items, count, upper, 1, excess);
    else bound_posterior_excess(models, items, count, upper, 0, excess);
}

/* Bounds the excess of up to CBMA_ITEM_RUN items over the spanned interval. */
static void bound_excess(cbma_models *models, const ptrdiff_t *items, ptrdiff_t count, int upper,
                         double *excess) {
    claim_slots(models, items, count);
    if (models->by_bells && upper) bound_loo_excess(models, items, count, 1, excess);
    else if (models->by_bells) bound_loo_excess(models, items, count, 0, excess);
    else if (upper) bound_in(models, items, count, 1, models->in_float32[1], excess);
    else bound_in(models, items, count, 0, models->in_float32[0], excess);
}

/* The excess itself of any number of rows, where the span is a point. */
static void point_excess(cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count,
                         double *excess) {
    for (ptrdiff_t run; count > 0; count -= run, rows += run, excess += run) {
        run = fewer(count, CBMA_ITEM_RUN);
        claim_slots(models, rows, run);
        if (models->score != CBMA_LOO_SCORE) bound_in(models, rows, run, 1, 0, excess);
        else for (ptrdiff_t i = 0; i < run; i++) excess[i] = loo_excess(models, rows[i]);
    }
}
