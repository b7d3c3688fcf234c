/* Weights in float32 throughout, for a log-likelihood that is one of three curves in x:
 *
 *   log_gaussian   height - z^2,  where z = (x - centre) slope
 *   log_student    height - power log(1 + z^2)
 *   affine         height + x slope
 *
 * A search visits a row many times, and this halves the bytes and the passes of each visit.
 */

static void all_to_floats(const double *values, double shift, double scale, const cbma_draws *draws,
                          float padding, float *out) {
    for (ptrdiff_t t = 0; t < draws->padded; t += FLOATS)
        store_floats(out + t, to_floats((load(values + t) - shift) * scale,
                                        (load(values + t + DOUBLES) - shift) * scale));
    for (ptrdiff_t t = draws->count; t < draws->padded; t++) out[t] = padding;
}

#define CURVE(row) (curve->values + CBMA_CURVE_##row * draws->padded)

static void prepare_affine(const cbma_draws *draws, const double *slope, const double *height,
                           cbma_curve *curve) {
    extremes(slope, draws->count, &curve->least_slope, &curve->steepest);
    curve->steepest = fmax(curve->steepest, -curve->least_slope);
    all_to_floats(slope, 0, LOG2_E, draws, 0, CURVE(SLOPE));
    /* Heights at the origin, from the first draw's. */
    const double origin = curve->origin;
    curve->top = height[0] + origin * slope[0];
    for (ptrdiff_t t = 0; t < draws->padded; t += FLOATS) {
        vdouble low = load(height + t) + origin * load(slope + t);
        vdouble high = load(height + t + DOUBLES) + origin * load(slope + t + DOUBLES);
        store_floats(CURVE(HEIGHT) + t,
                     to_floats((low - curve->top) * LOG2_E, (high - curve->top) * LOG2_E));
    }
    for (ptrdiff_t t = draws->count; t < draws->padded; t++) CURVE(HEIGHT)[t] = 0;
    vfloat depth = {0};
    for (ptrdiff_t t = 0; t < draws->padded; t += FLOATS)
        depth = larger_floats(magnitude_floats(load_floats(CURVE(HEIGHT) + t)), depth);
    curve->depth = LN_2 * highest_float(depth);
    for (ptrdiff_t t = draws->count; t < draws->padded; t++) CURVE(HEIGHT)[t] = -INFINITY;
}

/* Fills `curve` for one row, whose centres lie within `reach` of `origin`. Unless the row is
   `reshaped`, the centres are all that changed since the last. */
static void prepare_curve(const cbma_draws *draws, const int *instruction,
                          const cbma_register *registers, double origin, double reach,
                          int reshaped, cbma_curve *curve) {
#define OPERAND(place) registers[instruction[CBMA_OPERANDS + place]].values
    curve->operation = instruction[CBMA_OPERATION];
    curve->origin = origin;
    if (curve->operation == cbma_op_affine) {
        prepare_affine(draws, OPERAND(1), OPERAND(2), curve);
        return;
    }
    if (reshaped) {
        const int student = curve->operation == cbma_op_log_student;
        double least_power;
        extremes(OPERAND(2), draws->count, &curve->least_slope, &curve->steepest);
        extremes(OPERAND(3), draws->count, &curve->depth, &curve->top);
        curve->depth = curve->top - curve->depth;
        all_to_floats(OPERAND(2), 0, (student ? 1 : sqrt(LOG2_E)) / curve->steepest, draws, 0,
                      CURVE(SLOPE));
        all_to_floats(OPERAND(3), curve->top, LOG2_E, draws, -INFINITY, CURVE(HEIGHT));
        if (student) {
            extremes(OPERAND(4), draws->count, &least_power, &curve->power);
            all_to_floats(OPERAND(4), 0, 1, draws, 0, CURVE(POWER));
        }
    }
    curve->reach = reach * curve->steepest;
    all_to_floats(OPERAND(1), origin, curve->steepest, draws, 0, CURVE(CENTRE));
#undef OPERAND
}

/* A curve's rows, at one x. */
typedef struct {
    const float *centre, *slope, *height, *power;
    float offset;
} curve_point;

#define AT(row) load_floats(((const curve_point *)point)->row + t)
#define OFFSET ((const curve_point *)point)->offset
INLINE vfloat affine_power(const void *point, ptrdiff_t t) {
    return AT(height) + OFFSET * AT(slope);
}

INLINE vfloat gaussian_power(const void *point, ptrdiff_t t) {
    const vfloat z = (OFFSET - AT(centre)) * AT(slope);
    return AT(height) - z * z;
}

INLINE vfloat student_power(const void *point, ptrdiff_t t) {
    const vfloat z = (OFFSET - AT(centre)) * AT(slope);
    return AT(height) - AT(power) * log2_1p_floats(z * z);
}
#undef OFFSET
#undef AT

/* The first draws give the shift, which saves a pass. Where another draw is far above them, it
   takes a second. Returns the greatest power. */
INLINE float weigh_powers(const cbma_draws *draws, power_source power_at, curve_point point,
                          float *shift, float *weights, double *moments, ptrdiff_t stride) {
    for (*shift = highest_float(power_at(&point, 0));;) {
        const float top = sum_powers(draws, 0, power_at, &point, *shift, weights, moments, stride);
        if (!(top > HEADROOM)) return *shift + top;
        *shift += top;
    }
}

/* In two passes, since a logarithm and a power in one would wait on their own latency. */
INLINE float weigh_student(const cbma_draws *draws, curve_point point, float *shift,
                           float *weights, double *moments, ptrdiff_t stride) {
    vfloat top = splat_floats(-INFINITY);
    for (ptrdiff_t t = 0; t < draws->padded; t += 2 * FLOATS) {
        const vfloat pair[2] = {student_power(&point, t), student_power(&point, t + FLOATS)};
        store_floats(weights + t, pair[0]), store_floats(weights + t + FLOATS, pair[1]);
        top = larger_floats(larger_floats(pair[0], pair[1]), top);
    }
    *shift = highest_float(top);
    sum_powers(draws, 0, stored_power, weights, *shift, weights, moments, stride);
    return *shift;
}

/* Does the work of `peak` and `weigh` for equally weighted draws, and returns a bound on the error
   that it adds to any log weight. Does nothing, and returns -1, where that would be large. */
static double weigh_curve(const cbma_draws *draws, const cbma_curve *curve, double x,
                          float *weights, double *moments, ptrdiff_t stride, double *log_peak) {
    const double distance = x - curve->origin, offset = distance * curve->steepest;
    const double farthest = fabs(offset) + curve->reach, square = farthest * farthest;
    /* In roundings of 2^-24: four in z count twice in its square, the square and the sum add one
       each, and the logarithm and its product add nine. A height is rounded three times. */
    const double roundings =
        curve->operation == cbma_op_affine         ? 5 * fabs(offset)
        : curve->operation == cbma_op_log_gaussian ? 11 * square
        : curve->power * (9 * farthest * fmin(farthest, 0.5) + 11 * log1p(square));
    const double error = 0x1p-24 * (roundings + 3 * curve->depth);
    if (!(error < 1e-3 && fabs(curve->top) < 1e9)) return -1;
    const curve_point point = {CURVE(CENTRE), CURVE(SLOPE), CURVE(HEIGHT), CURVE(POWER),
                               curve->operation == cbma_op_affine ? distance : offset};
    float shift;
#define WEIGH(power_at) weigh_powers(draws, power_at, point, &shift, weights, moments, stride)
    const float top = curve->operation == cbma_op_affine ? WEIGH(affine_power)
                      : curve->operation == cbma_op_log_gaussian
                          ? WEIGH(gaussian_power)
                          : weigh_student(draws, point, &shift, weights, moments, stride);
#undef WEIGH
    moments[CBMA_SHIFT * stride] = curve->top + shift * LN_2;
    *log_peak = curve->top + top * LN_2 + error + CBMA_SINGLE_ERROR;
    return error;
}

#undef CURVE
