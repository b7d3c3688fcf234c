/* The set of one untransformed linear model, from a quadratic for each training row. */

/* For one untransformed model (stride 1), row i counts where a quadratic in s is not negative.
   Writes where each row starts and stops counting, or +inf, and returns the count at -inf. */
static ptrdiff_t solve_rows(const cbma_mixture *mixture, double *starts, double *stops) {
    const ptrdiff_t row_stride = mixture->row_stride;
    const double new_log = mixture->model[CBMA_NEW_LOG_AMPLITUDE] + log1p(mixture->tolerance);
    const double inverse_power = 1 / mixture->power, new_b2 = mixture->model[CBMA_NEW_B2];
    double *pairs = mixture->pairs;
    vdouble model[CBMA_B_UNIT + 1];
    UNROLL for (int row = 0; row <= CBMA_B_UNIT; row++) model[row] = splat(mixture->model[row]);
    /* Three short loops, since one long one would wait on its own latency. */
    for (ptrdiff_t i = 0; i < row_stride; i += DOUBLES) {
        vdouble t = {0}, values[CBMA_PAIR_PLANES];
        for (ptrdiff_t j = 0; j < mixture->dimensions; j++)
            t += mixture->direction[j] * load(mixture->basis + j * row_stride + i);
        update_pair(model, t, mixture->training + i, row_stride, values);
        UNROLL for (int j = 0; j < CBMA_PAIR_PLANES; j++) store(pairs + j * row_stride + i, values[j]);
    }
    double *ratios = pairs + CBMA_AMPLITUDE * row_stride;
    for (ptrdiff_t i = 0; i < row_stride; i += DOUBLES)
        store(ratios + i, expm1_doubles((new_log - log_doubles(load(ratios + i))) * inverse_power));
    ptrdiff_t counted = 0;
    for (ptrdiff_t i = 0; i < mixture->rows; i += DOUBLES) {
        vdouble a = load(pairs + CBMA_A * row_stride + i), b = load(pairs + CBMA_B * row_stride + i);
        vdouble excess = load(ratios + i), ratio = 1 + excess;
        vdouble square = excess + (ratio * b * b - new_b2), constant = excess + ratio * a * a;
        vdouble half = ratio * a * b;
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
        unsigned real = (1u << fewer(DOUBLES, mixture->rows - i)) - 1;
        counted += __builtin_popcount(lane_bits(convex) & real);
    }
    return counted;
}
