/* The leave-one-out score of one smoother, which has too few models to fill a vector. So the lanes
   hold a strip of training rows instead. The bells are those of bells.h. */

INLINE const float *strip_summary(const cbma_models *models, ptrdiff_t first, ptrdiff_t k) {
    const ptrdiff_t summary = (size_t)first / CBMA_LINEAR_PAD * models->strips.models + k;
    return models->strips.planes + summary * CBMA_NODE_PLANES * CBMA_LINEAR_PAD +
           (size_t)first % CBMA_LINEAR_PAD;
}

INLINE shift_range *strip_shifts(const cbma_models *models, ptrdiff_t first) {
    return (shift_range *)(models->strips.shifts + first * CBMA_SHIFT_PLANES);
}

/* Lists the strips of a root's rows, all open, and works out how the new row shifts them. Returns
   their number. */
static ptrdiff_t open_strips(cbma_models *models, ptrdiff_t root, cbma_strip *strips) {
    const ptrdiff_t start = models->tree.items[root].first,
                    stop = start + models->tree.items[root].size;
    const float error = models->model_floats[CBMA_MOST_CROSS * models->fit.stride] *
                        models->fit.shift_error;
    ptrdiff_t count = 0;
    models->strips.peaks = models->tree.node_planes + summary_place(models, 0, root) +
                           CBMA_PEAK_HIGH * CBMA_LINEAR_PAD;
    for (ptrdiff_t first = start / FLOATS * FLOATS; first < stop; first += FLOATS) {
        const float *summary = strip_summary(models, first, 0);
        const ptrdiff_t filled = fewer(FLOATS, stop - first);
        vfloat shifts = {0};
        if (filled == FLOATS) shifts = load_floats(models->fit.smoothers->shifts + first);
        else memcpy(&shifts, models->fit.smoothers->shifts + first, filled * sizeof(float));
        *strip_shifts(models, first) = range_of_shifts(shifts * SUMMARY(CBMA_MOST_WHITENING),
                                                       SUMMARY(CBMA_MOST_LEVERAGE) * error);
        const unsigned before = first < start ? (1u << (start - first)) - 1 : 0;
        strips[count++] = (cbma_strip){first, ((1u << filled) - 1) & ~before};
    }
    return count;
}

/* Lists the models that have a term worth computing over the spanned interval. */
static void span_strips(cbma_models *models) {
    const float slight = models->interval.negligible / models->row.models;
    vfloat skipped = {0};
    ptrdiff_t count = 0;
    for (ptrdiff_t k = 0; k < models->row.models; k += FLOATS) {
        span_block_floats(models, k);
        vfloat most = MODEL_FLOATS(CBMA_LIFT + 1);
        for (int kind = 1; kind < models->fit.kinds; kind++)
            most = larger_floats(MODEL_FLOATS(CBMA_LIFT + 2 * kind + 1), most);
        most += load_floats(models->strips.peaks + k) + MODEL_FLOATS(CBMA_BASE);
        /* Doubled, which is far more than its rounding. */
        most = smaller_floats(most + 1, splat_floats(60));
        exp2_abreast(&most, 1);
        skipped += by_sign(slight - most, splat_floats(0), most);
        const unsigned real = (1u << fewer(FLOATS, models->row.models - k)) - 1;
        for (unsigned heavy = lanes_above(most, slight) & real; heavy; heavy &= heavy - 1)
            models->interval.heavy[count++] = k + __builtin_ctz(heavy);
    }
    models->interval.heavy_count = count, models->interval.skipped = total_in_float32(skipped);
}

/* Low or high bounds on each row's sum of terms, for strips that have at most BELL_RUN vectors of
   those. Each step is taken for all before the next, so their latencies overlap. */
INLINE void sum_strips(const cbma_models *models, const cbma_strip *strips, ptrdiff_t count,
                       int high, vfloat *sums) {
    vfloat squares[BELL_RUN], terms[BELL_RUN];
    const ptrdiff_t heavy = models->interval.heavy_count;
    for (ptrdiff_t j = 0, v = 0; j < heavy; j++) {
        const ptrdiff_t k = models->interval.heavy[j];
#define OF_MODEL(row) splat_floats(models->model_floats[(row) * models->fit.stride + k])
        const vfloat s[2] = {OF_MODEL(CBMA_S_LOW), OF_MODEL(CBMA_S_HIGH)};
        const vfloat base = OF_MODEL(CBMA_BASE), ordinary = OF_MODEL(CBMA_LIFT + high);
        for (ptrdiff_t i = 0; i < count; i++, v++) {
            const ptrdiff_t first = strips[i].first;
            vfloat bells[CBMA_PAIR_PLANES], lift = ordinary;
            for (int kind = 1; kind < models->fit.kinds; kind++)
                lift = by_sign(load_floats(models->strips.kinds + first) - (float)kind, lift,
                               OF_MODEL(CBMA_LIFT + 2 * kind + high));
            shifted_bells(strip_summary(models, first, k), base, *strip_shifts(models, first),
                          bells);
            terms[v] = bell_peak(bells, s, lift, high, squares + v);
        }
#undef OF_MODEL
    }
    for (ptrdiff_t v = 0; v < heavy * count; v++)
        terms[v] = bell_height(models, terms[v], squares[v], high);
    for (ptrdiff_t i = 0; i < count; i++) {
        sums[i] = splat_floats(high ? models->interval.skipped : 0);
        for (ptrdiff_t v = i; v < heavy * count; v += count)
            exp2_abreast(terms + v, 1), sums[i] += terms[v];
    }
}

INLINE cbma_tally settle_strips_by(const cbma_models *models, cbma_strip *strips, ptrdiff_t count,
                                   int counting, double enough) {
    const float own = models->interval.new_score[0];
    /* Most rows do not count, so few are needed to prove that enough do. */
    const ptrdiff_t most = fewer(counting ? 2 : 6, BELL_RUN / models->strips.models);
    cbma_tally settled = {0};
    for (ptrdiff_t done = 0, run; done < count && settled.weight < enough; done += run) {
        run = fewer(most, count - done);
        cbma_strip *strip = strips + (counting ? done : count - done - run);
        vfloat sums[BELL_RUN];
        sum_strips(models, strip, run, !counting, sums);
        const ptrdiff_t before = settled.rows;
        for (const vfloat *sum = sums; sum < sums + run; sum++, strip++) {
            unsigned proved = counting ? lanes_above(*sum, own) : lanes_above(-*sum, -own);
            proved &= strip->open, strip->open &= ~proved;
            settled.rows += __builtin_popcount(proved);
            for (; models->strips.is_weighted && proved; proved &= proved - 1)
                settled.weight += models->tree.items[strip->first + __builtin_ctz(proved)].weight;
        }
        if (!models->strips.is_weighted) settled.weight = settled.rows;
        if (settled.rows == before && !models->interval.is_thorough) break;
    }
    return settled;
}

/* Closes the rows that it proves to count, worst scores first; or not to count, best first. Stops
   once they weigh `enough`; or at a run of strips with none, unless the search is thorough. */
static cbma_tally settle_strips(cbma_models *models, cbma_strip *strips, ptrdiff_t count,
                                int counting, double enough) {
    if (!models->interval.spanned_floats) span_strips(models);
    return counting ? settle_strips_by(models, strips, count, 1, enough)
                    : settle_strips_by(models, strips, count, 0, enough);
}
