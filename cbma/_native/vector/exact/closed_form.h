/* The set of one untransformed linear model, from a quadratic for each training row. */

INLINE vdouble expm1_mostly_small(vdouble x) {
    if (!all_lanes(less(magnitude(x), splat(1.0 / 256)))) return expm1_doubles(x);
    const vdouble square = x * x;
    const vdouble even = (square * (1.0 / 720) + 1.0 / 24) * square + 0.5;
    return ((square * (1.0 / 120) + 1.0 / 6) * x + even) * square + x;
}

/* For one untransformed model, row i counts where a quadratic in s is not negative.
   Writes where each of the rows from `first` on starts and stops counting, or +inf, and returns the
   weight that counts at -inf. */
static double solve_rows(const cbma_models *models, ptrdiff_t first, ptrdiff_t count,
                         const double *weights, double *starts, double *stops) {
    const ptrdiff_t row_stride = models->fit.row_stride;
    const int in_sample = models->score->in_sample;
    const double new_log =
        models->model[CBMA_NEW_LOG_AMPLITUDE * models->fit.stride] + log1p(models->fit.tolerance);
    const double inverse_power = 1 / models->fit.power;
    const double new_b2 = models->model[CBMA_NEW_B2 * models->fit.stride];
    const double *basis = models->fit.basis + first;
    double *pairs = models->scratch, *ratios = pairs + CBMA_PAIR_AMPLITUDE * row_stride;
    vdouble model[CBMA_B_UNIT + 1];
    UNROLL for (int row = 0; row <= CBMA_B_UNIT; row++)
        model[row] = splat(models->model[row * models->fit.stride]);
    /* Several short loops, since one long one would wait on its own latency. */
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        vdouble t = {0}, values[CBMA_PAIR_PLANES];
        for (ptrdiff_t j = 0; j < models->fit.dimensions; j++)
            t += models->row.direction[j * models->fit.stride] * load(basis + j * row_stride + i);
        updated pair = update_pair(model, t, models->fit.training + first + i, row_stride);
        finish_pair(in_sample, pair, values);
        UNROLL for (int j = 0; j <= CBMA_PAIR_AMPLITUDE; j++)
            store(pairs + j * row_stride + i, values[j]);
    }
    for (ptrdiff_t i = 0; in_sample && i < count; i += DOUBLES)
        store(ratios + i, -log_doubles(load(ratios + i)));
    for (ptrdiff_t i = 0; i < count; i += DOUBLES)
        store(ratios + i, expm1_mostly_small((new_log + load(ratios + i)) * inverse_power));
    double counted = 0;
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        vdouble a = load(pairs + CBMA_A * row_stride + i);
        vdouble b = load(pairs + CBMA_B * row_stride + i);
        vdouble excess = load(ratios + i), ratio = in_sample ? 1 + excess : splat(1);
        vdouble square = in_sample ? excess + (ratio * b * b - new_b2) : b * b - 1;
        vdouble half = ratio * a * b, constant = excess + ratio * a * a;
        square = where(less(splat(0), magnitude(square)), square, splat(-1e-300));
        vdouble discriminant = half * half - square * constant;
        vmask crosses = less(splat(0), discriminant), convex = less(splat(0), square);
        /* The form of the roots that never subtracts two close numbers. */
        vdouble spread = root(larger(discriminant, splat(0)));
        vdouble pivot = where(less(half, splat(0)), spread - half, -spread - half);
        vdouble one = pivot / square, other = constant / pivot;
        vdouble low = where(crosses, smaller(one, other), splat(INFINITY));
        vdouble high = where(crosses, larger(one, other), splat(INFINITY));
        store(starts + i, where(convex, high, low));
        store(stops + i, where(convex, low, high));
        for (unsigned bits = lane_bits(convex) & real_lanes(count - i); bits; bits &= bits - 1)
            counted += weights ? weights[i + __builtin_ctz(bits)] : 1;
    }
    return counted;
}
