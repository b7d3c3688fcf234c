/* The vector routines, as one table of function pointers per instruction set. */
#ifndef CBMA_OPS_H
#define CBMA_OPS_H

#include <stddef.h>

#include "exact/types.h"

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
#define CBMA_MOST_DIRECTIONS (16 * CBMA_DIRECTION_GROUP)

/* Rows of `row_stats`, which has a column for each training row i. */
enum {
    CBMA_ROW_MEAN,  /* B_i . q_0 */
    CBMA_ROW_REST,  /* the norm of the rest of B_i */
    CBMA_ROW_LEAST, /* the least ratio of B_i to q_0, over the draws */
    CBMA_ROW_SCALE, /* the maximum of B_i, which its row of `table` was divided by */
    CBMA_ROW_STATS
};

/* Values are counted up to this many limits at once. */
#define CBMA_PIVOTS 6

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

/* One model's posterior draws, as the training rows see them. B_it is sqrt(v_t) L_ti, or
   sqrt(v_t) / L_ti for the leave-one-out score. */
typedef struct {
    ptrdiff_t count;        /* T */
    ptrdiff_t padded;       /* the stride of every array over draws */
    ptrdiff_t row_stride;   /* the stride of `row_stats` */
    int directions;
    int weighted;
    double log_prob;        /* log of the model's probability times its largest draw weight */
    double root_norm;       /* the norm of sqrt(v), with the largest v scaled to 1 */
    double log_unit;        /* the log of the unit of `row_stats` and `row_projections` */
    double redundancy;      /* how many draws are worth one independent draw */
    const double *log_root_weights; /* (padded,) log sqrt(v) */
    const float *basis;     /* (1 + directions, padded) orthonormal rows; q_0 is along sqrt(v) */
    const double *table;    /* (n, padded) B over each row's maximum */
    const double *row_log;  /* (n,) the log of that maximum */
    const double *row_stats;  /* (CBMA_ROW_STATS, row_stride) */
    const double *row_projections;   /* (n, ...) each B.q_j, then the norm left by each group */
} cbma_draws;

/* A float32 or float64 array of (draws, rows) or (draws, rows, points), with strides in bytes. */
typedef struct {
    const char *data;
    ptrdiff_t draw, row, point;
    int single;
} cbma_strided;

/* How a family's parameters give its classes' probabilities. */
enum {
    CBMA_BINARY_LOGIT, CBMA_BINARY_PROBABILITY, CBMA_CLASS_LOGITS, CBMA_CLASS_PROBABILITIES,
    CBMA_CUTPOINTS
};
#define CBMA_MOST_SWEPT_CLASSES 64
/* The floats that hold a class's parameters and probabilities, for one block of a sweep. */
#define CBMA_CLASS_SCRATCH (3 * 16 * 16)
typedef struct {
    int form;
    ptrdiff_t classes;
    cbma_strided arrays[4]; /* the family's parameters, in its order */
} cbma_classes;

/* What one model contributes to the bounds on every training row's score. */
typedef struct {
    double first_low, first_high, rest;
} cbma_bound;

/* The operations that a likelihood's formula is built from; bytecode.h defines each. */
#define CBMA_OPERATIONS(X)                                                                        \
    X(add) X(subtract) X(multiply) X(divide) X(maximum) X(scale) X(less) X(equal) X(where)        \
    X(first_draw) X(absolute) X(sqrt) X(exp) X(expm1) X(log) X(log1p) X(log_ratio) X(logaddexp)   \
    X(gammaln) X(stirling_rest) X(log_gaussian) X(log_student) X(affine) X(floor) X(ndtr)         \
    X(beta_tail) X(gamma_below) X(gamma_above)
#define CBMA_OPCODE(name) cbma_op_##name,
enum { CBMA_OPERATIONS(CBMA_OPCODE) CBMA_OPERATION_COUNT };

/* The integers of one instruction: its operation, its result's register, and its operands'. */
enum { CBMA_OPERATION, CBMA_RESULT, CBMA_OPERANDS, CBMA_INSTRUCTION_WIDTH = CBMA_OPERANDS + 5 };

/* A value for each draw (step 1), or one value for all, repeated CBMA_PAD times (step 0). */
typedef struct {
    double *values;
    ptrdiff_t step;
} cbma_register;

/* The draws and the new rows of one tile, and the candidates that a pass takes in each row. */
enum { CBMA_TILE_DRAWS = 32, CBMA_STRIP_ROWS = 16, CBMA_CANDIDATES = 4 };

/* For each row of a strip, a quantity's sums about its first value, and its range. */
typedef struct {
    double origin[CBMA_STRIP_ROWS], sum[CBMA_STRIP_ROWS], squares[CBMA_STRIP_ROWS];
    double low[CBMA_STRIP_ROWS], high[CBMA_STRIP_ROWS];
} cbma_spread;

/* One tile's draws of a log_gaussian or log_student whose centre alone varies by row. The slopes
   are over `unit`, and the heights are above `top`, in powers of two. */
typedef struct {
    float slopes[CBMA_TILE_DRAWS], heights[CBMA_TILE_DRAWS], powers[CBMA_TILE_DRAWS];
    double unit, top;
    int is_student;
} cbma_tile_curve;

typedef struct {
    const char *name;
    int lanes;

    /* sweep.h, classes.h and moments.h */
    void (*sweep)(
        const cbma_draws *draws,
        const char *loglik, /* IN (T, columns), the columns contiguous */
        ptrdiff_t draw_stride, /* in bytes */
        int single, /* whether loglik is float32 */
        ptrdiff_t columns, int directions,
        float *running, /* scratch (1 + PROJECTION + directions, stride) */
        double *moments, /* OUT (PROJECTION + directions, stride) */
        ptrdiff_t stride);
    void (*sweep_classes)(
        const cbma_draws *draws, const cbma_classes *family,
        ptrdiff_t first_row, ptrdiff_t rows, int directions,
        float *running, /* scratch (classes, CLASS_SCRATCH + (1 + moments a column) stride) */
        double *moments, /* OUT (classes, PROJECTION + directions, stride) */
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

    void (*log_totals)(
        const char *logits, /* IN (count, classes) */
        ptrdiff_t draw_stride, ptrdiff_t class_stride, /* in bytes */
        int single, ptrdiff_t count, ptrdiff_t classes,
        double *totals); /* OUT (count,), padded */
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
    void (*weighted_sums)(
        const double *a, const double *b, const double *c, /* IN (padded,) each */
        ptrdiff_t padded,
        double *sums); /* OUT (2,) */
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

    /* bytecode.h */
    void (*run_bytecode)(
        const int *code, /* IN (instructions, INSTRUCTION_WIDTH) */
        ptrdiff_t instructions,
        const cbma_register *registers, /* their values are IN and OUT */
        ptrdiff_t padded,
        int in_tile); /* then a register that does not vary by draw has a value for each row */

    /* panel.h */
    const char *(*load_tile)(
        const cbma_strided *array,
        const ptrdiff_t *draws, const ptrdiff_t *rows, /* IN (TILE,) and (STRIP,) */
        int prefetches,
        double *tile); /* OUT (TILE, STRIP) */
    void (*load_column)(
        const double *values, const double *tails, /* IN (TILE,); the same, or NULL for ones */
        double factor,
        float *column); /* OUT (TILE,) */
    void (*add_spread)(
        cbma_register tile, /* IN, of which `count` draws are read */
        ptrdiff_t count, int fresh,
        cbma_spread *spread); /* OUT, and IN unless `fresh` */
    void (*curve_powers)(
        const cbma_tile_curve *curve,
        const double *centres, /* IN (TILE, STRIP) */
        const double *y, const double *shifts, /* IN (CANDIDATES, STRIP) and (STRIP,) */
        float *powers); /* OUT (CANDIDATES, TILE, STRIP) */
    void (*log_powers)(
        const double *log_w, /* IN (TILE, STRIP) */
        const float *heights, const double *shifts, /* IN (TILE,) and (STRIP,) */
        float *powers); /* OUT (TILE, STRIP) */
    void (*add_tile)(
        float *powers, /* IN (CANDIDATES, TILE, STRIP), and then scratch */
        const float *roots, /* IN (TILE,) q_0 */
        int weighted,
        const float *panel, /* IN (columns, TILE), for a multiple of 4 columns */
        ptrdiff_t columns,
        const char *next, ptrdiff_t stride, /* what to prefetch, or NULL */
        float *moments, /* IN and OUT (PROJECTION, CANDIDATES, STRIP) */
        float *products); /* IN and OUT (columns, CANDIDATES, STRIP) */

    /* exact/ */
    const cbma_score *const *scores; /* ends with NULL */
    double (*add_models)(cbma_models *models, ptrdiff_t first, ptrdiff_t stop);
    void (*summarise_tile)(
        const cbma_models *models, ptrdiff_t tile,
        const double *signs, /* IN (rows,) */
        float *node_planes); /* OUT */
    double (*node_spread)(const cbma_models *models, ptrdiff_t node);
    void (*empty_pool)(cbma_pool *pool);
    void (*fit_rows)(
        const double *basis, /* IN (dimensions, row_stride) */
        ptrdiff_t dimensions, ptrdiff_t row_stride,
        const double *lift, /* IN (dimensions, rank) */
        const double *effects, /* IN (rank,) */
        ptrdiff_t rank, ptrdiff_t count,
        double *fitted, double *leverages); /* OUT (count,) each, padded to LINEAR_PAD */
    double (*student_mixture)(
        const double *tail_terms, double power,
        const double *weights, const double *coordinates, /* IN (count,) each, padded */
        ptrdiff_t count);
    double (*sum_rivals)(
        const double *residuals, const double *means, /* IN (classes,) each */
        ptrdiff_t classes, ptrdiff_t own, ptrdiff_t label,
        double shared, double unit, double shift, double power, double log_weight);
    double (*solve_rows)(
        const cbma_models *models, ptrdiff_t first, ptrdiff_t count,
        const double *weights, /* IN (count,), or NULL for ones */
        double *starts, double *stops); /* OUT (count,) each, padded to LINEAR_PAD */

    /* brackets.h */
    void (*weight_below)(
        const double *values, const double *weights, /* IN (count,), padded; the same, or NULL */
        ptrdiff_t count, const double *limits, /* IN (CBMA_PIVOTS,) */
        double *sums); /* OUT (CBMA_PIVOTS,) */
    ptrdiff_t (*take_between)(
        const double *values, const double *weights, /* IN (count,), padded; the same, or NULL */
        ptrdiff_t count, double low, double high,
        double *taken, double *taken_weights); /* OUT (up to count + 1,) each */
    double (*select_among_few)(
        const double *values, const double *weights, /* IN (count,), padded; the same, or NULL */
        ptrdiff_t count, double needed);
} cbma_ops;

extern const cbma_ops cbma_ops_portable;
#if CBMA_X86
extern const cbma_ops cbma_ops_avx2, cbma_ops_avx512;
#endif

#endif
