/* Order statistics that are roughly known: count up to a few pivots, and sort one bracket. */

INLINE void sum_below(const double *values, const double *weights, int weighted, ptrdiff_t count,
                      const double *limits, double *sums) {
    vdouble lanes, totals[CBMA_PIVOTS] = {0};
    UNROLL for (int lane = 0; lane < DOUBLES; lane++) lanes[lane] = lane;
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        vdouble x = load(values + i);
        if (i + DOUBLES > count) x = where(less(lanes, splat(count - i)), x, splat(INFINITY));
        const vdouble weight = weighted ? load(weights + i) : splat(1);
        UNROLL for (int j = 0; j < CBMA_PIVOTS; j++)
            totals[j] += where(less(x, splat(limits[j])), weight, splat(0));
    }
    UNROLL for (int j = 0; j < CBMA_PIVOTS; j++) sums[j] = total(totals[j]);
}

/* The weight of the values below each limit. Weights are whole numbers, so the sums are exact. */
static void weight_below(const double *values, const double *weights, ptrdiff_t count,
                         const double *limits, double *sums) {
    if (weights) sum_below(values, weights, 1, count, limits, sums);
    else sum_below(values, NULL, 0, count, limits, sums);
}

/* Copies the values from `low` up to, but not including, `high`. Returns their number. */
static ptrdiff_t take_between(const double *values, const double *weights, ptrdiff_t count,
                              double low, double high, double *taken, double *taken_weights) {
    ptrdiff_t listed = 0;
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        const vdouble x = load(values + i);
        const unsigned bits =
            lane_bits(at_most(splat(low), x) & less(x, splat(high))) & real_lanes(count - i);
        if (!bits) continue;
        UNROLL for (int lane = 0; lane < DOUBLES; lane++) {
            if (weights) taken_weights[listed] = weights[i + lane];
            taken[listed] = values[i + lane], listed += bits >> lane & 1;
        }
    }
    return listed;
}

/* The least value such that those up to it have the `needed` weight. Comparing every pair takes no
   branch, so for a few values it beats a quickselect. */
static double select_among_few(const double *values, const double *weights, ptrdiff_t count,
                               double needed) {
    vdouble lanes, least = splat(INFINITY);
    UNROLL for (int lane = 0; lane < DOUBLES; lane++) lanes[lane] = lane;
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        const vdouble x = where(less(lanes, splat(count - i)), load(values + i), splat(INFINITY));
        vdouble sums = {0};
        for (ptrdiff_t j = 0; j < count; j++)
            sums += where(at_most(splat(values[j]), x), splat(weights ? weights[j] : 1), splat(0));
        least = where(less(sums, splat(needed)), least, smaller(x, least));
    }
    return -highest(-least);
}
