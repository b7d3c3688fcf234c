/* Conjugate linear models with one new row added. cbma/linear/_packing.py has the algebra.
 *
 * In model k a candidate y is the coordinate s = (z(y) - origin) * slope. With p = 1/sqrt(1 + s^2)
 * and q = s p, training row i's density is proportional to amplitude_i (1 + (a_i p + b_i q)^2)^-power.
 */
#ifndef CBMA_LINEAR_TYPES_H
#define CBMA_LINEAR_TYPES_H

#include <stddef.h>

/* Arrays over models, and over rows where there is one model, are padded to a multiple of this. */
#define CBMA_LINEAR_PAD 16

/* Values for each training row and model are held as (tiles, row_stride, planes, CBMA_TILE), so
   that a pass over the rows reads memory in order. The closed form has (planes, row_stride). */
#define CBMA_TILE 8
#define CBMA_PLACE(planes, row_stride, row, model) \
    (((model) / CBMA_TILE * (row_stride) + (row)) * (planes) * CBMA_TILE + (model) % CBMA_TILE)
enum { CBMA_RESIDUAL, CBMA_LEVERAGE, CBMA_WHITENING, CBMA_JACOBIAN, CBMA_TRAINING_PLANES };
enum { CBMA_A, CBMA_B, CBMA_AMPLITUDE, CBMA_PAIR_PLANES };

/* Rows of the table of values for each model. */
enum {
    /* Set for each new row. With t_i the basis row times `direction`, and w_i the whitening: */
    CBMA_GAIN,           /* row i's residual moves by w_i (MEAN_GAIN + GAIN t_i) per unit error */
    CBMA_MEAN_GAIN,
    CBMA_OFFSET,         /* and has moved by w_i (MEAN_OFFSET + OFFSET t_i) at s = 0 */
    CBMA_MEAN_OFFSET,
    CBMA_MEAN_LEVERAGE,  /* its leverage falls by w_i^2 (MEAN_LEVERAGE + GAIN t_i^2) */
    CBMA_A_UNIT, CBMA_B_UNIT,
    CBMA_ORIGIN, CBMA_SLOPE,
    CBMA_NEW_B2,         /* the new row's b^2; its a is zero */
    CBMA_NEW_LOG_AMPLITUDE,
    CBMA_LOG_WEIGHT,     /* the model's log posterior weight, at s = 0, with its densities' unit */
    CBMA_WEIGHT_POWER,   /* the power of the new row's Jacobian in that weight */
    /* Set for each interval of y: z and log z'(y) at its two ends. -inf marks a y out of range. */
    CBMA_Z_LEFT, CBMA_Z_RIGHT, CBMA_JACOBIAN_LEFT, CBMA_JACOBIAN_RIGHT,
    /* Derived from those by span_models. */
    CBMA_P_MIDDLE, CBMA_P_RADIUS, CBMA_Q_MIDDLE, CBMA_Q_RADIUS,
    CBMA_NEW_TERM,       /* an upper bound on the model's term in the new row's score */
    CBMA_SHRINK,         /* a lower bound on that term, over the upper */
    CBMA_LIFT_HIGH, CBMA_LIFT_LOW, /* log NEW_TERM less bounds on the new row's log density */
    CBMA_NEW_TERM_HIGH,  /* only in float32, where NEW_TERM is rounded down and this up */
    CBMA_MODEL_ROWS
};

typedef struct {
    ptrdiff_t rows, row_stride, models, stride, dimensions;
    double power, tolerance;
    const double *basis;    /* (dimensions, row_stride) */
    const double *training;
    double *direction;      /* (dimensions, stride) */
    double *model;          /* (CBMA_MODEL_ROWS, stride) */
    double *pairs;
    float *rough_model;     /* `model` in float32, rounded outward */
    float *rough_pairs;     /* `pairs` in float32: (blocks, row_stride, CBMA_PAIR_PLANES, block) */
    char *paired;           /* (stride,) whether the block of models starting here is in `pairs` */
    /* For the current interval: the blocks of models heavy enough to compute, a bound on what
       the others could add to any row's excess, and the new row's score in the same unit. */
    ptrdiff_t *heavy, heavy_count;
    double slack, new_score;
    int can_be_rough;
} cbma_mixture;

#endif
