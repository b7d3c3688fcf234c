/* exp and log, a vector at a time. NaN in gives NaN out. */
#define LOG2_E 1.4426950408889634
#define LN_2 0.6931471805599453

/* ln 2 in two parts, the first short enough that its product with an exponent is exact. */
#define LN_2_HEAD 0x1.62e42ffp-1
#define LN_2_TAIL (-0x1.718432a1b0e26p-35)

/* Below this power of two a float32 weight is raised to it, so its square stays a normal number. */
#define LEAST_POWER (-43.0f)

/* Replaces each x by 2^x, for x up to 127, within 3e-7, by a Chebyshev interpolant on one unit.
   Each step is taken for all `count` vectors before the next, so their latencies overlap. */
INLINE void exp2_abreast(vfloat *x, int count) {
    vfloat r[4], p[4];
#define STEP UNROLL for (int j = 0; j < count; j++)
    STEP x[j] = larger_floats(splat_floats(LEAST_POWER), x[j]);
#if VECTOR_BYTES == 64
    const float c[] = {0.999999898f, 0.69315449f, 0.240141818f,
                       0.0558603371f, 0.00894959042f, 0.00189375406f};
    STEP r[j] = _mm512_reduce_ps(x[j], _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
#define TIMES_POWER(p, x) _mm512_scalef_ps(p, x)
#else
    const float c[] = {1.00000008f,   0.693147188f,   0.240221075f,
                       0.0555035711f, 0.00967603192f, 0.00133908634f};
    /* Adding this rounds x to an integer and leaves the biased exponent in the low bits. */
    const float rounder = 0x1.8p23f + 127;
    STEP r[j] = x[j], x[j] += rounder;
    STEP r[j] -= x[j] - rounder;
#define TIMES_POWER(p, x) (p * (vfloat)((vfloat_bits)x << 23))
#endif
    STEP p[j] = r[j] * c[5] + c[4];
    UNROLL for (int term = 3; term >= 0; term--) STEP p[j] = p[j] * r[j] + c[term];
    STEP x[j] = TIMES_POWER(p[j], x[j]);
#undef TIMES_POWER
#undef STEP
}

/* Splits exp(x), for |x| <= 708, into power * (1 + the result). */
INLINE vdouble exp_parts(vdouble x, vdouble *power) {
    const double rounder = 0x1.8p52 + 1023;
    vdouble rounded = x * LOG2_E + rounder;
    vdouble k = rounded - rounder;
    vdouble r = x - k * LN_2_HEAD - k * LN_2_TAIL;
    /* Taylor's series, its odd and even terms in two chains that run side by side. */
    vdouble r2 = r * r;
    vdouble even = r2 * (1.0 / 479001600) + 1.0 / 3628800;
    vdouble odd = r2 * (1.0 / 39916800) + 1.0 / 362880;
    even = even * r2 + 1.0 / 40320;
    odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 720;
    odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 24;
    odd = odd * r2 + 1.0 / 6;
    even = even * r2 + 0.5;
    *power = (vdouble)((vbits)rounded << 52);
    return (odd * r + even) * r2 + r;
}

/* exp(x), with x first brought into [low, high]. */
INLINE vdouble exp_within(vdouble x, double low, double high) {
    vdouble power, rest = exp_parts(smaller(splat(high), larger(splat(low), x)), &power);
    return power * rest + power;
}

/* exp(x), flushed to zero below exp(-700) and capped at exp(708). */
INLINE vdouble exp_doubles(vdouble x) {
    return where(less(x, splat(-700)), splat(0), exp_within(x, -700, 708));
}

INLINE vdouble expm1_doubles(vdouble x) {
    vdouble power, rest = exp_parts(smaller(splat(700), larger(splat(-700), x)), &power);
    return power * rest + (power - 1);
}

/* log(1 + f) for f in [sqrt(1/2) - 1, sqrt(2) - 1], by the series of 2 atanh(f / (2 + f)). */
INLINE vdouble log1p_near_zero(vdouble f) {
    vdouble s = f / (2 + f), s2 = s * s, s4 = s2 * s2;
    vdouble first = s4 * (2.0 / 19) + 2.0 / 15;
    vdouble second = s4 * (2.0 / 17) + 2.0 / 13;
    first = first * s4 + 2.0 / 11;
    second = second * s4 + 2.0 / 9;
    first = first * s4 + 2.0 / 7;
    second = second * s4 + 2.0 / 5;
    first = first * s4 + 2.0 / 3;
    return (second * s2 + first) * (s2 * s) + 2 * s;
}

/* log(1 + x) for x in [0, 1.8]. */
INLINE vdouble log1p_small(vdouble x) {
    if (all_lanes(less(x, splat(1.0 / 16)))) {
        /* Taylor's series needs no division. */
        vdouble square = x * x, even = splat(-1.0 / 12), odd = splat(1.0 / 13);
        UNROLL for (int term = 10; term > 0; term -= 2)
            even = even * square - 1.0 / term, odd = odd * square + 1.0 / (term + 1);
        return (odd * x + even) * square + x;
    }
    vmask halve = less(splat(M_SQRT2 - 1), x);
    return log1p_near_zero(where(halve, 0.5 * x - 0.5, x)) + where(halve, splat(LN_2), splat(0));
}

/* log(x) for a positive, finite, normal x. */
INLINE vdouble log_normal(vdouble x) {
    /* Shifting by the bits of 1 less those of sqrt(1/2) makes the exponent carry at sqrt(2). */
    vbits exponent = ((vbits)x + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    vdouble mantissa = (vdouble)((vbits)x - ((exponent - 1023) << 52));
    vdouble k = (vdouble)(exponent | 0x4330000000000000) - (0x1p52 + 1023);
    return k * LN_2 + log1p_near_zero(mantissa - 1);
}

INLINE vdouble log_doubles(vdouble x) {
    vmask normal = less(splat(0x1p-1022), x) & less(x, splat(INFINITY));
    vdouble result = log_normal(x);
    if (__builtin_expect(all_lanes(normal), 1)) return result;
    if (all_lanes(normal | at_most(magnitude(x), splat(0))))
        return where(normal, result, splat(-INFINITY));
    for (int lane = 0; lane < DOUBLES; lane++) x[lane] = log(x[lane]);
    return where(normal, result, x);
}

INLINE vdouble log1p_doubles(vdouble x) {
    vdouble sum = 1 + x;
    /* Near zero the series takes x itself, since 1 + x has lost its low bits. */
    vmask near = less(magnitude(x), splat(0.25));
    if (all_lanes(near)) return log1p_near_zero(x);
    vdouble far = log_doubles(sum);
    return lane_bits(near) ? where(near, log1p_near_zero(x), far) : far;
}

/* The k for which 2^-k x lies within a factor sqrt(2) of 1, and 2^-k itself. */
INLINE vints nearest_exponent(vfloat x, vfloat *power) {
    vints exponent = ((vints)x - 0x3f3504f3) >> 23;
    *power = (vfloat)((127 - exponent) << 23);
    return exponent;
}

/* k + log2(1 + f), for f in that range less 1, within 4e-7 of itself. */
INLINE vfloat log2_of_parts(vints k, vfloat f) {
    vfloat s = f / (2 + f), s2 = s * s;
    vfloat series = ((s2 * 0.43425594f + 0.57658454f) * s2 + 0.96180076f) * s2 + 2.88539007f;
    return series * s + __builtin_convertvector(k, vfloat);
}

/* log2(x) for x from 1e-30 to 1e31. */
INLINE vfloat log2_floats(vfloat x) {
    vfloat power;
    vints k = nearest_exponent(x, &power);
    return log2_of_parts(k, x * power - 1);
}

/* log2(1 + x), in an order that keeps x's low bits where k is 0. */
INLINE vfloat log2_1p_floats(vfloat x) {
    vfloat power;
    vints k = nearest_exponent(1 + x, &power);
    return log2_of_parts(k, x * power + (power - 1));
}

/* What Stirling's formula leaves of log Gamma(x), for x of at least 10. */
INLINE vdouble stirling_series(vdouble x) {
    vdouble inverse = 1 / x, square = inverse * inverse;
    vdouble series = square * (-691.0 / 360360) + 1.0 / 1188;
    series = series * square - 1.0 / 1680;
    series = series * square + 1.0 / 1260;
    series = series * square - 1.0 / 360;
    series = series * square + 1.0 / 12;
    return 0.9189385332046727 + series * inverse;
}

/* log Gamma(x) for x > 0, after moving a small x up by ten. */
INLINE vdouble log_gamma_doubles(vdouble x) {
    vmask small = less(x, splat(10));
    vdouble correction = splat(0);
    if (lane_bits(small)) {
        vdouble product = x;
        UNROLL for (int step = 1; step < 10; step++) product *= x + (double)step;
        correction = log_doubles(where(small, product, splat(1)));
        x = where(small, x + 10, x);
    }
    return (x - 0.5) * log_doubles(x) - x + stirling_series(x) - correction;
}

/* log x! - x log x + x for x >= 0, which stays small where each term is huge. */
INLINE vdouble stirling_rest(vdouble x) {
    vdouble log_x = log_doubles(larger(x, splat(1e-300)));
    vdouble rest = 0.5 * log_x + stirling_series(larger(x, splat(10)));
    vmask small = less(x, splat(10));
    return lane_bits(small) ? where(small, log_gamma_doubles(x + 1) - x * log_x + x, rest) : rest;
}
