/* Runs a likelihood's formula over all draws, one operation at a time. */

INLINE vdouble bell(vdouble y, vdouble centre, vdouble sharpness, vdouble height) {
    vdouble z = (y - centre) * sharpness;
    return height - z * z;
}

/* Each instruction is six integers: the operation, its result's register, and four operands'. */
static void run_formula(const int *code, ptrdiff_t instructions, const cbma_register *registers,
                        ptrdiff_t padded) {
    for (; instructions--; code += 6) {
        const cbma_register out = registers[code[1]], first = registers[code[2]],
                            second = registers[code[3]], third = registers[code[4]],
                            fourth = registers[code[5]];
        const ptrdiff_t length = out.step ? padded : CBMA_PAD;
#define OPERAND(name) load(name.values + t * name.step)
#define A OPERAND(first)
#define B OPERAND(second)
#define EACH(operation, value)                                                        \
    case operation:                                                                   \
        for (ptrdiff_t t = 0; t < length; t += DOUBLES) store(out.values + t, value); \
        break
        if (code[0] == CBMA_BELL && !first.step && second.step && third.step && fourth.step) {
            const vdouble y = load(first.values);
            for (ptrdiff_t t = 0; t < length; t += DOUBLES)
                store(out.values + t, bell(y, load(second.values + t), load(third.values + t),
                                           load(fourth.values + t)));
            continue;
        }
        switch (code[0]) {
            EACH(CBMA_ADD, A + B);
            EACH(CBMA_SUBTRACT, A - B);
            EACH(CBMA_MULTIPLY, A * B);
            EACH(CBMA_DIVIDE, A / B);
            EACH(CBMA_MAXIMUM, larger(A, B));
            /* A product in which zero times infinity is zero. */
            EACH(CBMA_SCALE, where(at_most(magnitude(A), splat(0)), splat(0), A * B));
            EACH(CBMA_BELL, bell(A, B, OPERAND(third), OPERAND(fourth)));
            EACH(CBMA_ABSOLUTE, magnitude(A));
            EACH(CBMA_SQRT, root(A));
            EACH(CBMA_EXP, exp_doubles(A));
            EACH(CBMA_LOG, log_doubles(A));
            EACH(CBMA_LOG1P, log1p_doubles(A));
            EACH(CBMA_LOG_GAMMA, log_gamma_doubles(A));
        }
#undef EACH
#undef B
#undef A
#undef OPERAND
    }
}
