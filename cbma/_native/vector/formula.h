/* Runs a likelihood's formula over all draws, one operation at a time. */

INLINE vdouble gaussian(vdouble y, vdouble centre, vdouble inverse_width, vdouble height) {
    vdouble z = (y - centre) * inverse_width;
    return height - z * z;
}

static void run_formula(const int *code, ptrdiff_t instructions, const cbma_register *registers,
                        ptrdiff_t padded) {
    for (; instructions--; code += CBMA_INSTRUCTION_WIDTH) {
        const int *operands = code + CBMA_OPERANDS;
        const cbma_register out = registers[code[CBMA_RESULT]], first = registers[operands[0]],
                            second = registers[operands[1]], third = registers[operands[2]],
                            fourth = registers[operands[3]];
        const ptrdiff_t length = out.step ? padded : CBMA_PAD;
#define OPERAND(name) load(name.values + t * name.step)
#define A OPERAND(first)
#define B OPERAND(second)
#define EACH(operation, value)                                                        \
    case operation:                                                                   \
        for (ptrdiff_t t = 0; t < length; t += DOUBLES) store(out.values + t, value); \
        break
        if (code[CBMA_OPERATION] == CBMA_GAUSSIAN && !first.step && second.step && third.step && fourth.step) {
            const vdouble y = load(first.values);
            for (ptrdiff_t t = 0; t < length; t += DOUBLES)
                store(out.values + t, gaussian(y, load(second.values + t), load(third.values + t),
                                           load(fourth.values + t)));
            continue;
        }
        switch (code[CBMA_OPERATION]) {
            EACH(CBMA_ADD, A + B);
            EACH(CBMA_SUBTRACT, A - B);
            EACH(CBMA_MULTIPLY, A * B);
            EACH(CBMA_DIVIDE, A / B);
            EACH(CBMA_MAXIMUM, larger(A, B));
            /* A product in which zero times infinity is zero. */
            EACH(CBMA_SCALE, where(at_most(magnitude(A), splat(0)), splat(0), A * B));
            EACH(CBMA_GAUSSIAN, gaussian(A, B, OPERAND(third), OPERAND(fourth)));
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
