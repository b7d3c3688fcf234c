/* Runs a likelihood's bytecode over all draws, one operation at a time. */

/* A product in which zero times infinity is zero. */
INLINE vdouble scale(vdouble a, vdouble b) {
    return where(at_most(magnitude(a), splat(0)), splat(0), a * b);
}

INLINE vdouble truth(vmask mask) { return where(mask, splat(1), splat(0)); }

/* log(a / b), with all its digits where the two are close. */
INLINE vdouble log_ratio(vdouble a, vdouble b) {
    vdouble inverse = 1 / b, change = (a - b) * inverse;
    vmask close = less(splat(-0.5), change);
    vdouble result = log1p_doubles(where(close, change, splat(0)));
    return all_lanes(close) ? result : where(close, result, log_doubles(a * inverse));
}

INLINE vdouble logaddexp(vdouble a, vdouble b) {
    vdouble gap = where(less(a, b) | less(b, a), magnitude(a - b), splat(0));
    return larger(a, b) + log1p_small(exp_doubles(-gap));
}

INLINE vdouble squared_distance(vdouble x, vdouble centre, vdouble inverse_width) {
    vdouble z = (x - centre) * inverse_width;
    return z * z;
}

static void run_bytecode(const int *code, ptrdiff_t instructions, const cbma_register *registers,
                        ptrdiff_t padded, int in_tile) {
    const ptrdiff_t period = in_tile ? CBMA_STRIP_ROWS : DOUBLES;
    for (; instructions--; code += CBMA_INSTRUCTION_WIDTH) {
        const int *operands = code + CBMA_OPERANDS;
        const cbma_register out = registers[code[CBMA_RESULT]], a = registers[operands[0]],
                            b = registers[operands[1]], c = registers[operands[2]],
                            d = registers[operands[3]], e = registers[operands[4]];
        const ptrdiff_t length = out.step ? padded : period;
#define OPERAND(name) operand(name, t, period)
#define A OPERAND(a)
#define B OPERAND(b)
#define C OPERAND(c)
#define D OPERAND(d)
#define EACH(name, value)                                                             \
    case cbma_op_##name:                                                              \
        for (ptrdiff_t t = 0; t < length; t += DOUBLES) store(out.values + t, value); \
        break
        switch (code[CBMA_OPERATION]) {
            EACH(add, A + B);
            EACH(subtract, A - B);
            EACH(multiply, A * B);
            EACH(divide, A / B);
            EACH(maximum, larger(A, B));
            EACH(scale, scale(A, B));
            EACH(less, truth(less(A, B)));
            EACH(equal, truth(at_most(A, B) & at_most(B, A)));
            EACH(where, where(less(splat(0), A), B, C));
            EACH(first_draw, in_tile ? A : splat(a.values[0]));
            EACH(absolute, magnitude(A));
            EACH(sqrt, root(A));
            EACH(exp, exp_doubles(A));
            EACH(expm1, expm1_doubles(A));
            EACH(log, log_doubles(A));
            EACH(log1p, log1p_doubles(A));
            EACH(log_ratio, log_ratio(A, B));
            EACH(logaddexp, logaddexp(A, B));
            EACH(gammaln, log_gamma_doubles(A));
            EACH(stirling_rest, stirling_rest(A));
            EACH(log_gaussian, D - squared_distance(A, B, C));
            EACH(log_student, D - OPERAND(e) * log1p_doubles(squared_distance(A, B, C)));
            EACH(affine, scale(A, B) + C + D);
            EACH(floor, floor_doubles(A));
            EACH(ndtr, normal_tail(A));
            EACH(beta_tail, beta_tail(A, B, C, D, OPERAND(e)));
            case cbma_op_gamma_below:
            case cbma_op_gamma_above:
                gamma_tails(a, b, c, code[CBMA_OPERATION] == cbma_op_gamma_above, length,
                            period, out.values);
        }
#undef EACH
#undef D
#undef C
#undef B
#undef A
#undef OPERAND
    }
}
