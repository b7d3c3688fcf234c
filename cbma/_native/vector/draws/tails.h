/* The special functions behind the families' distribution functions, a vector of draws at a time.
   Each keeps about 13 digits of a small tail, since the tail score compares those. */

/* P(Z <= z) for a standard normal Z. */
INLINE vdouble normal_tail(vdouble z) {
    /* A Chebyshev fit to exp(x^2 / 2) P(Z > x) / t in 2 t - 1, where t = 5 / (5 + x). It is within
       3e-14 up to x = 38, where the tail underflows. */
    static const double terms[] = {
        -1.513440101481137e-08,  5.997794295829509e-08,   9.083335914279626e-08,
        -5.292794383894541e-07,  -8.23796304289163e-07,   3.323923874086585e-06,
        9.969286112703571e-06,   -1.1871568673393728e-05, -0.0001089855676703576,
        -0.0001595744979164015,  0.0005986764826319444,   0.004159013425516182,
        0.013823727623311214,    0.033004073229765674,    0.06270663133981551,
        0.09906112319413737,     0.13307650057793363,     0.15383860995001158};
    const vdouble x = smaller(splat(38), magnitude(z)), t = 5 / (5 + x), u = 2 * t - 1;
    vdouble odd = splat(terms[0]), even = splat(terms[1]);
    UNROLL for (int j = 2; j < 18; j += 2)
        odd = odd * (u * u) + terms[j], even = even * (u * u) + terms[j + 1];
    const vdouble nearer = exp_doubles(-0.5 * x * x) * t * (odd * u + even);
    return where(less(z, splat(0)), nearer, 1 - nearer);
}

/* b0 + a1 / (b1 + a2 / (b2 + ...)), summed term by term as in Steed's method. */
typedef struct {
    vdouble value, ratio, term;
} fraction;

INLINE fraction open_fraction(vdouble b0, vdouble a1, vdouble b1) {
    const vdouble ratio = 1 / b1;
    return (fraction){b0 + a1 * ratio, ratio, a1 * ratio};
}

/* Returns whether any lane still moves. One that holds NaN does not. */
INLINE int extend_fraction(fraction *f, vdouble a, vdouble b) {
    const vdouble carried = a * f->ratio;
    f->ratio = 1 / (b + carried);
    f->term *= -carried * f->ratio;
    /* A lane that has converged stops, so that its value does not depend on its neighbours. */
    const vmask moves = less(2e-15 * magnitude(f->value), magnitude(f->term));
    f->term = where(moves, f->term, splat(0));
    f->value += f->term;
    return lane_bits(moves) != 0;
}

/* The terms needed grow as the cube root of the shapes, so this is enough for any whole float64. */
#define MOST_FRACTION_TERMS 2000000

/* The incomplete beta function's continued fraction, two terms at a time, for x below the mean.
   It is written in `bx` = b x and `gap` = a (1 - x) - b x, so that nothing cancels. With x = 0, it
   is the incomplete gamma function's at `bx`. */
INLINE vdouble beta_fraction(vdouble a, vdouble x, vdouble bx, vdouble gap) {
    vdouble before = 1 / (a + 1);
    fraction f = {0};
    for (double m = 1; m < MOST_FRACTION_TERMS; m++) {
        const vdouble after = 1 / (a + (2 * m + 1)), part = m * (bx - m * x) * before;
        const vdouble top = (a + (m - 1)) * before * ((a + (m - 1)) * x + bx) * part;
        const vdouble bottom = m + part + (a + m) * (gap + 1 + m * (2 - x)) * after;
        if (m == 1) f = open_fraction(a * (gap + 1) * before, top, bottom);
        else if (!extend_fraction(&f, top, bottom)) break;
        before = after;
    }
    return f.value;
}

/* a log(1 + gap / a), where `whole` is a + gap with all its digits. */
INLINE vdouble log_power(vdouble a, vdouble gap, vdouble whole) {
    const vdouble inverse = 1 / a;
    const vmask close = less(-0.5 * a, gap);
    const vdouble result = log1p_doubles(where(close, gap * inverse, splat(0)));
    return a * (all_lanes(close) ? result : where(close, result, log_doubles(whole * inverse)));
}

/* I_x(a, b). `rest` is 1 - x, and `log_height` the log of x^a (1 - x)^b / B(a, b) at the mean. */
INLINE vdouble beta_tail(vdouble a, vdouble b, vdouble x, vdouble rest, vdouble log_height) {
    const vdouble gap = a * rest - b * x, both = a + b;
    const vmask low = less(x - rest, gap);
    const vdouble log_front =
        log_height + log_power(a, -gap, both * x) + log_power(b, gap, both * rest);
    const vdouble front = exp_doubles(log_front);
    const vdouble divisor = beta_fraction(where(low, a, b), where(low, x, rest),
                                          where(low, b * x, a * rest), where(low, gap, -gap));
    const vdouble nearer = front / divisor;
    return where(low, nearer, 1 - nearer);
}

/* The chance that a gamma variable of shape a is above x, or else below it. */
INLINE vdouble gamma_tail(vdouble a, vdouble x, vdouble log_height, int above) {
    x = smaller(splat(1e300), x);
    const vmask low = less(x, a + 1);
    const vdouble front = exp_doubles(log_height + log_power(a, x - a, x) - (x - a));
    vdouble divisor = splat(1);
    if (lane_bits(low)) {
        const vdouble own = where(low, x, splat(0));
        divisor = beta_fraction(a, splat(0), own, a - own);
    }
    if (!all_lanes(low)) {
        /* Legendre's fraction. */
        const vdouble start = where(low, splat(1e100), x - a + 1);
        fraction f = open_fraction(start, a - 1, start + 2);
        for (double m = 2; m < MOST_FRACTION_TERMS; m++)
            if (!extend_fraction(&f, m * (a - m), start + 2 * m)) break;
        divisor = where(low, divisor, f.value);
    }
    const vdouble nearer = front / divisor;
    return above ? where(low, 1 - nearer, nearer) : where(low, nearer, 1 - nearer);
}

/* A register that does not vary by draw repeats itself with this period, a power of two. */
INLINE vdouble operand(cbma_register held, ptrdiff_t t, ptrdiff_t period) {
    return load(held.values + (t & (-held.step | (period - 1))));
}

/* Up to this whole shape, a finite sum of Poisson masses takes less time than a fraction. */
#define MOST_SUMMED_SHAPE 96

static void gamma_tails(cbma_register a, cbma_register x, cbma_register log_height, int above,
                        ptrdiff_t length, ptrdiff_t period, double *out) {
    /* 1 / j!, for the terms that some row needs. */
    vdouble factors[CBMA_STRIP_ROWS / DOUBLES][MOST_SUMMED_SHAPE];
    int terms = 0;
    for (ptrdiff_t j = 0; j < period && !a.step; j++) {
        const double shape = a.values[j];
        terms = shape <= MOST_SUMMED_SHAPE && shape == floor(shape) ? greater(terms, shape) : -1;
        if (terms < 0) break;
    }
    double factor = 1;
    for (int term = 0; term < terms; factor /= ++term)
        for (ptrdiff_t j = 0; j < period; j += DOUBLES)
            factors[j / DOUBLES][term] =
                where(less(splat(term), load(a.values + j)), splat(factor), splat(0));
    for (ptrdiff_t t = 0; t < length; t += DOUBLES) {
        const vdouble at = operand(x, t, period), *own = factors[(t & (period - 1)) / DOUBLES];
        vdouble tail = splat(0);
        vmask known = less(tail, tail);
        if (terms > 0) {
            for (int term = terms - 1; term >= 0; term--) tail = tail * at + own[term];
            tail *= exp_doubles(-at);
            tail = above ? tail : 1 - tail;
            /* The difference keeps 12 digits down to 1e-3. */
            known = less(at, splat(700)) & at_most(splat(above ? 0 : 1e-3), tail);
        }
        if (!all_lanes(known)) {
            const vdouble height = operand(log_height, t, period);
            tail = where(known, tail, gamma_tail(operand(a, t, period), at, height, above));
        }
        store(out + t, tail);
    }
}

INLINE vdouble floor_doubles(vdouble x) {
    for (int lane = 0; lane < DOUBLES; lane++) x[lane] = floor(x[lane]);
    return x;
}

/* Sets `sums` to a . b and to the sum of a b c. */
static void weighted_sums(const double *a, const double *b, const double *c, ptrdiff_t padded,
                          double *sums) {
    vdouble plain[2] = {0}, weighted[2] = {0};
    for (ptrdiff_t t = 0; t < padded; t += 2 * DOUBLES)
        UNROLL for (int j = 0; j < 2; j++) {
            const vdouble product = load(a + t + j * DOUBLES) * load(b + t + j * DOUBLES);
            plain[j] += product;
            weighted[j] += product * load(c + t + j * DOUBLES);
        }
    sums[0] = total(plain[0] + plain[1]);
    sums[1] = total(weighted[0] + weighted[1]);
}
