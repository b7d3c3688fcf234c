/* Weights in float32 throughout, for a likelihood that is one gaussian: height - ((y - centre) inverse_width)^2.
   A search visits a row many times, and this halves the bytes and the passes of each visit. */

static void all_to_floats(const double *values, double shift, double scale, const cbma_draws *draws,
                       float padding, float *out) {
    for (ptrdiff_t t = 0; t < draws->padded; t += FLOATS)
        store_floats(out + t, to_floats((load(values + t) - shift) * scale,
                                     (load(values + t + DOUBLES) - shift) * scale));
    for (ptrdiff_t t = draws->count; t < draws->padded; t++) out[t] = padding;
}

/* Fills `gaussian` for one row; only its centres, unless it is `reshaped`. Centres lie within `reach`
   of `origin`, and are taken from there so that float32 keeps their digits. */
static void prepare_gaussian(const cbma_draws *draws, const double *centre, const double *inverse_width,
                         const double *height, double origin, double reach, int reshaped,
                         cbma_gaussian *gaussian) {
    if (reshaped) {
        extremes(inverse_width, draws->count, &gaussian->least_inverse_width, &gaussian->unit);
        extremes(height, draws->count, &gaussian->depth, &gaussian->top);
        gaussian->depth = gaussian->top - gaussian->depth;
        all_to_floats(inverse_width, 0, sqrt(LOG2_E) / gaussian->unit, draws, 0, gaussian->values + draws->padded);
        all_to_floats(height, gaussian->top, LOG2_E, draws, -INFINITY, gaussian->values + 2 * draws->padded);
    }
    gaussian->origin = origin;
    gaussian->reach = reach * gaussian->unit;
    all_to_floats(centre, origin, gaussian->unit, draws, 0, gaussian->values);
}

/* Does the work of `peak` and `weigh` for equally weighted draws, and returns a bound on the error
   that it adds to any log weight. Does nothing, and returns -1, where that would be large. */
static double weigh_gaussian(const cbma_draws *draws, const cbma_gaussian *gaussian, double y, float *weights,
                         double *moments, ptrdiff_t stride) {
    const ptrdiff_t padded = draws->padded;
    const double place = (y - gaussian->origin) * gaussian->unit, farthest = fabs(place) + gaussian->reach;
    /* Four roundings in z count twice in its square; the square and the sum add one each. */
    const double error = 0x1p-24 * (11 * farthest * farthest + 3 * gaussian->depth);
    if (!(error < 1e-3)) return -1;
    const float *values = gaussian->values;
    vfloat top[2] = {splat_floats(-INFINITY), splat_floats(-INFINITY)};
    for (ptrdiff_t start = 0; start < padded; start += 2 * FLOATS)
        UNROLL for (int j = 0; j < 2; j++) {
            const ptrdiff_t t = start + j * FLOATS;
            vfloat z = ((float)place - load_floats(values + t)) * load_floats(values + padded + t);
            vfloat power = load_floats(values + 2 * padded + t) - z * z;
            store_floats(weights + t, power);
            top[j] = larger_floats(power, top[j]);
        }
    top[0] = larger_floats(top[0], top[1]);
    const float shift = highest(larger(low_half(top[0]), high_half(top[0])));
    sum_powers(draws, 0, shift, weights, moments, stride);
    moments[CBMA_SHIFT * stride] = gaussian->top + shift * LN_2;
    return error;
}
