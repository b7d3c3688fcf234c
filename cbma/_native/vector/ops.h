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

/* Directions are projected on in groups of this many. */
#define CBMA_DIRECTION_GROUP 8

/* A blocked product works on a multiple of this many columns. */
#define CBMA_PANEL_STEP 24

/* Bound on the error of any float32 moment, relative to the norm of R: 2e-6 from summing 32
   terms before moving to float64, 3e-6 from rounding the exponent, the rest from exp and q. */
#define CBMA_SINGLE_ERROR 6e-6

/* exp(x) for x below DEEP_LOG is stored as x * DEEP_CODE. That is negative and adds nothing
   to a dot product, yet keeps the logarithm for the rare product that underflows. */
#define CBMA_DEEP_LOG (-345.0)
#define CBMA_DEEP_CODE 0x1p-900

/* A log-likelihood below this is a likelihood of zero, and one above its negative is refused:
   sums of a few would overflow. */
#define CBMA_LOG_ZERO (-1e299)

/* One model's posterior draws, as the training rows see them. B_it is sqrt(v_t) L_ti. */
typedef struct {
    ptrdiff_t count;        /* T */
    ptrdiff_t padded;       /* the stride of every array over draws */
    ptrdiff_t row_stride;   /* the stride of `summary` */
    int directions;
    int weighted;
    double log_prob;        /* log of the model's probability times its largest draw weight */
    double root_norm;       /* the norm of sqrt(v), with the largest v scaled to 1 */
    double scale;           /* the unit of `summary`, relative to the largest among the models */
    const double *half_log; /* (padded,) log sqrt(v) */
    const float *basis;     /* (1 + directions, padded) orthonormal rows; q_0 is along sqrt(v) */
    const double *table;    /* (n, padded) B over each row's maximum */
    const double *row_log;  /* (n,) the log of that maximum */
    const double *summary;  /* (4, row_stride) B.q_0, the rest's norm, least ratio to q_0, maximum */
    const double *detail;   /* (n, ...) each B.q_j, then the norm left after 0, 1, ... groups */
} cbma_draws;

/* What one model contributes to the bounds on every training row's score. */
typedef struct {
    double first_low, first_high, rest;
} cbma_bound;

/* The operations that a likelihood's formula is built from. BELL is d - ((a - b) c)^2. */
enum {
    CBMA_ADD, CBMA_SUBTRACT, CBMA_MULTIPLY, CBMA_DIVIDE, CBMA_MAXIMUM, CBMA_SCALE, CBMA_BELL,
    CBMA_ABSOLUTE, CBMA_SQRT, CBMA_EXP, CBMA_LOG, CBMA_LOG1P, CBMA_LOG_GAMMA
};

/* A value for each draw (step 1), or one value for all, repeated CBMA_PAD times (step 0). */
typedef struct {
    double *values;
    ptrdiff_t step;
} cbma_register;

/* One row's bell in float32: (3, padded) centres, sharpnesses and heights, and their units. */
typedef struct {
    float *values;
    double origin, unit, top, bluntest;
    double reach, depth; /* the largest centre and the deepest height, which bound the rounding */
} cbma_bell;

typedef struct {
    const char *name;
    int lanes;

    /* sweep.h and moments.h */
    void (*sweep)(const cbma_draws *, const char *, ptrdiff_t, int, ptrdiff_t, int, float *,
                  double *, ptrdiff_t);
    void (*gather)(const char *, ptrdiff_t, const ptrdiff_t *, int, ptrdiff_t, int, double *,
                   ptrdiff_t);
    void (*extremes)(const double *, ptrdiff_t, double *, double *);
    double (*peak)(const double *, const double *, ptrdiff_t);
    void (*weigh)(const cbma_draws *, const double *, double, float *, double *, ptrdiff_t);
    void (*project)(const cbma_draws *, const float *, int, double *, ptrdiff_t);
    void (*weigh_exactly)(const double *, const double *, ptrdiff_t, double, double *);

    /* products.h */
    void (*bound_rows)(const cbma_draws *, const cbma_bound *, int, ptrdiff_t, ptrdiff_t,
                       double *, double *);
    ptrdiff_t (*classify)(const double *, const double *, ptrdiff_t, double, double, ptrdiff_t *,
                          ptrdiff_t *);
    double (*dot)(const double *, const double *, ptrdiff_t);
    double (*dot_floats)(const float *, const double *, ptrdiff_t);
    void (*add_products)(const double *, ptrdiff_t, const double *, int, const double *, ptrdiff_t,
                         const double *, ptrdiff_t, ptrdiff_t, double *, double *, ptrdiff_t);

    /* formula.h */
    void (*run_formula)(const int *, ptrdiff_t, const cbma_register *, ptrdiff_t);

    /* gaussian.h */
    void (*prepare_bell)(const cbma_draws *, const double *, const double *, const double *, double,
                         double, int, cbma_bell *);
    double (*weigh_bell)(const cbma_draws *, const cbma_bell *, double, float *, double *,
                         ptrdiff_t);

    /* linear.h and closed_form.h */
    double (*span_models)(cbma_mixture *, int, double);
    void (*bound_excess)(const cbma_mixture *, const ptrdiff_t *, ptrdiff_t, int, int, double *);
    ptrdiff_t (*solve_rows)(const cbma_mixture *, double *, double *);
} cbma_ops;

extern const cbma_ops cbma_ops_portable;
#if CBMA_X86
extern const cbma_ops cbma_ops_avx2, cbma_ops_avx512;
#endif

#endif
