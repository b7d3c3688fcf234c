/* The vector routines, as one table of function pointers per instruction set. */
#ifndef CBMA_OPS_H
#define CBMA_OPS_H

#include <stddef.h>

#include "linear_types.h"

#if !defined(__GNUC__)
#error "cbma's kernels use vector extensions: compile with GCC or Clang"
#endif
#if defined(__x86_64__)
#define CBMA_X86 1
#else
#define CBMA_X86 0
#endif

/* Arrays over draws are padded to a multiple of this, so no loop needs a remainder. */
#define CBMA_PAD 32

/* Rows of a table of moments. With R_t = sqrt(v_t) W_t / exp(SHIFT) and q_j the basis: */
enum {
    CBMA_SHIFT,     /* the log of the scale taken out of R */
    CBMA_SQUARE,    /* sum of R^2 */
    CBMA_SPREAD,    /* sum of (q_0 R)^2, for the effective sample size */
    CBMA_FIRST,     /* sum of q_0 R */
    CBMA_PROJECTION /* sum of q_j R, for j = 1, 2, ... */
};

/* Directions are projected on in groups of this many, up to the most that a model keeps. */
#define CBMA_DIRECTION_GROUP 8
#define CBMA_MOST_DIRECTIONS (2 * CBMA_DIRECTION_GROUP)

/* Rows of `row_stats`, which has a column for each training row i. */
enum {
    CBMA_ROW_MEAN,  /* B_i . q_0 */
    CBMA_ROW_REST,  /* the norm of the rest of B_i */
    CBMA_ROW_LEAST, /* the least ratio of B_i to q_0, over the draws */
    CBMA_ROW_SCALE, /* the maximum of B_i, which its row of `table` was divided by */
    CBMA_ROW_STATS
};

/* A blocked product works on a multiple of this many columns. */
#define CBMA_PANEL_STEP 24

/* Bound on the error of any float32 moment, relative to the norm of R: 2e-6 from summing 32
   terms before moving to float64, 3e-6 from rounding the exponent, the rest from exp and q. */
#define CBMA_SINGLE_ERROR 6e-6

/* exp(x) for x below LEAST_PLAIN_LOG is stored as x * LOG_ENCODING. That is negative and adds
   nothing to a dot product, yet keeps the logarithm for the rare product that underflows. */
#define CBMA_LEAST_PLAIN_LOG (-345.0)
#define CBMA_LOG_ENCODING 0x1p-900

/* A log-likelihood below this is a likelihood of zero, and one above its negative is refused:
   sums of a few would overflow. */
#define CBMA_LOG_ZERO (-1e299)

/* One model's posterior draws, as the training rows see them. B_it is sqrt(v_t) L_ti. */
typedef struct {
    ptrdiff_t count;        /* T */
    ptrdiff_t padded;       /* the stride of every array over draws */
    ptrdiff_t row_stride;   /* the stride of `row_stats` */
    int directions;
    int weighted;
    double log_prob;        /* log of the model's probability times its largest draw weight */
    double root_norm;       /* the norm of sqrt(v), with the largest v scaled to 1 */
    double scale;           /* the unit of `row_stats`, relative to the largest among the models */
    const double *log_root_weights; /* (padded,) log sqrt(v) */
    const float *basis;     /* (1 + directions, padded) orthonormal rows; q_0 is along sqrt(v) */
    const double *table;    /* (n, padded) B over each row's maximum */
    const double *row_log;  /* (n,) the log of that maximum */
    const double *row_stats;  /* (CBMA_ROW_STATS, row_stride) */
    const double *row_projections;   /* (n, ...) each B.q_j, then the norm left after 0, 1, ... groups */
} cbma_draws;

/* What one model contributes to the bounds on every training row's score. */
typedef struct {
    double first_low, first_high, rest;
} cbma_bound;

/* The operations that a likelihood's formula is built from. GAUSSIAN is d - ((a - b) c)^2. */
enum {
    CBMA_ADD, CBMA_SUBTRACT, CBMA_MULTIPLY, CBMA_DIVIDE, CBMA_MAXIMUM, CBMA_SCALE, CBMA_GAUSSIAN,
    CBMA_ABSOLUTE, CBMA_SQRT, CBMA_EXP, CBMA_LOG, CBMA_LOG1P, CBMA_LOG_GAMMA
};

/* The integers of one instruction: its operation, its result's register, and its operands'. */
enum { CBMA_OPERATION, CBMA_RESULT, CBMA_OPERANDS, CBMA_INSTRUCTION_WIDTH = CBMA_OPERANDS + 4 };

/* A value for each draw (step 1), or one value for all, repeated CBMA_PAD times (step 0). */
typedef struct {
    double *values;
    ptrdiff_t step;
} cbma_register;

/* One row's gaussian in float32: (3, padded) centres, inverse_width and heights, and their units. */
typedef struct {
    float *values;
    double origin, unit, top, least_inverse_width;
    double reach, depth; /* the largest centre and the deepest height, which bound the rounding */
} cbma_gaussian;

typedef struct {
    const char *name;
    int lanes;

    /* sweep.h and moments.h */
    void (*sweep)(
        const cbma_draws *draws,
        const char *loglik, /* IN (T, columns), the columns contiguous */
        ptrdiff_t draw_stride, /* in bytes */
        int single, /* whether loglik is float32 */
        ptrdiff_t columns, int directions,
        float *running, /* scratch (1 + PROJECTION + directions, stride) */
        double *moments, /* OUT (PROJECTION + directions, stride) */
        ptrdiff_t stride);
    void (*gather)(
        const char *data, /* IN (count, any) */
        ptrdiff_t draw_stride, /* in bytes */
        const ptrdiff_t *offsets, /* IN (columns,) in bytes */
        int single, ptrdiff_t count, int columns,
        double *out, /* OUT (columns, out_stride) */
        ptrdiff_t out_stride);
    void (*extremes)(
        const double *values, /* IN (count,) */
        ptrdiff_t count,
        double *least, double *greatest); /* OUT, one value each */
    double (*peak)(
        const double *log_w, /* IN (padded,) */
        const double *extra, /* IN (padded,), or NULL */
        ptrdiff_t padded);
    void (*weigh)(
        const cbma_draws *draws,
        const double *log_w, /* IN (padded,) */
        double shift,
        float *weights, /* OUT (padded,) */
        double *moments, /* OUT (PROJECTION, stride), its first column */
        ptrdiff_t stride);
    void (*project)(
        const cbma_draws *draws,
        const float *weights, /* IN (padded,) */
        int first_direction,
        double *moments, /* OUT (PROJECTION + directions, stride), its first column */
        ptrdiff_t stride);
    void (*weigh_exactly)(
        const double *log_w, /* IN (padded,) */
        const double *extra, /* IN (padded,), or NULL */
        ptrdiff_t padded, double shift,
        double *weights); /* OUT (padded,) */

    /* products.h */
    void (*bound_rows)(
        const cbma_draws *draws, const cbma_bound *bounds, /* IN (models,) each */
        int models, ptrdiff_t start, ptrdiff_t count,
        double *low, double *high); /* OUT (count + PAD,) each */
    ptrdiff_t (*classify)(
        const double *low, const double *high, /* IN (count + PAD,) each */
        ptrdiff_t count, double target_low, double target_high,
        ptrdiff_t *open_rows, /* OUT (count,), the first open_count of them */
        ptrdiff_t *open_count);
    double (*dot)(
        const double *a, const double *b, /* IN (padded,) each */
        ptrdiff_t padded);
    double (*dot_floats)(
        const float *a, const double *b, /* IN (padded,) each */
        ptrdiff_t padded);
    void (*add_products)(
        const double *weights, /* IN (columns, weight_stride) */
        ptrdiff_t weight_stride,
        const double *column_scale, /* IN (columns,), padded to PANEL_STEP */
        int columns,
        const double *table, /* IN (rows, table_stride) */
        ptrdiff_t table_stride,
        const double *row_scale, /* IN (rows,) */
        ptrdiff_t rows, ptrdiff_t length,
        double *packed, /* scratch (length, columns padded to PANEL_STEP) */
        double *scores, /* IN and OUT (rows, score_stride) */
        ptrdiff_t score_stride);

    /* formula.h */
    void (*run_formula)(
        const int *code, /* IN (instructions, INSTRUCTION_WIDTH) */
        ptrdiff_t instructions,
        const cbma_register *registers, /* their values are IN and OUT */
        ptrdiff_t padded);

    /* gaussian.h */
    void (*prepare_gaussian)(
        const cbma_draws *draws,
        const double *centre, const double *inverse_width, /* IN (padded,) each */
        const double *height, /* IN (padded,) */
        double origin, double reach, int reshaped,
        cbma_gaussian *gaussian); /* OUT */
    double (*weigh_gaussian)(
        const cbma_draws *draws, const cbma_gaussian *gaussian, double y,
        float *weights, /* OUT (padded,) */
        double *moments, /* OUT (PROJECTION, stride), its first column */
        ptrdiff_t stride);

    /* linear.h and closed_form.h */
    double (*span_models)(cbma_mixture *mixture, int unweighted, double negligible);
    void (*bound_excess)(
        const cbma_mixture *mixture,
        const ptrdiff_t *rows, /* IN (count,) */
        ptrdiff_t count, int upper, int in_float32,
        double *excess); /* OUT (count,) */
    ptrdiff_t (*solve_rows)(
        const cbma_mixture *mixture,
        double *starts, double *stops); /* OUT (row_stride,) each */
} cbma_ops;

extern const cbma_ops cbma_ops_portable;
#if CBMA_X86
extern const cbma_ops cbma_ops_avx2, cbma_ops_avx512;
#endif

#endif
