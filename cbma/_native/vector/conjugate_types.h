/* Conjugate models with one new row added. cbma/_conjugate/packing.py has the algebra.
 *
 * In model k a candidate y is the coordinate s = (z(y) - origin) slope, in which the sum of squares
 * is proportional to 1 + s^2. With p = 1 / sqrt(1 + s^2) and q = s p, training row i's scaled
 * residual is x = a_i p + b_i q. Each score's header says what it makes of these.
 *
 * A row's excess is at most zero where it counts toward the candidate's rank. Values that come in
 * pairs are a lower and an upper bound, over the interval of y that was last spanned.
 */
#ifndef CBMA_CONJUGATE_TYPES_H
#define CBMA_CONJUGATE_TYPES_H

#include <stddef.h>

enum { CBMA_POSTERIOR_SCORE, CBMA_LOO_SCORE, CBMA_TAIL_SCORE };
enum { CBMA_BOTH_SIDES, CBMA_UPPER_SIDE, CBMA_LOWER_SIDE };

/* Training rows whose score has a factor of its own; cbma/_conjugate/floor.py says why. */
enum { CBMA_ORDINARY_ROW, CBMA_ZERO_ROW, CBMA_ISOLATED_ROW, CBMA_ROW_KINDS };

/* Arrays over models, and over rows where there is one model, are padded to a multiple of this. */
#define CBMA_LINEAR_PAD 16

/* Values for each training row and model are held as (tiles, row_stride, planes, CBMA_TILE), so
   that a pass over the rows reads memory in order. The closed form has (planes, row_stride). */
#define CBMA_TILE 8
#define CBMA_PLACE(planes, row_stride, row, model) \
    (((model) / CBMA_TILE * (row_stride) + (row)) * (planes) * CBMA_TILE + (model) % CBMA_TILE)

/* The complement is 1 - leverage. The amplitude is the part of a row's term that its whitening and
   Jacobian make, over the largest: as it is for the paper's score, and as a log for the others. */
enum { CBMA_RESIDUAL, CBMA_COMPLEMENT, CBMA_WHITENING, CBMA_AMPLITUDE, CBMA_TRAINING_PLANES };
/* The centre, where 1 + s^2 - (a + b s)^2 is least, is not set for the paper's score. */
enum { CBMA_A, CBMA_B, CBMA_PAIR_AMPLITUDE, CBMA_CENTRE, CBMA_PAIR_PLANES };

/* The polynomial in a Student-t tail has this many coefficients, in float64 and in float32. */
#define CBMA_TAIL_TERMS 22
#define CBMA_FLOAT_TAIL_TERMS 8

/* Rows of the table of values for each model. */
enum {
    /* Set for each new row. With t_i its cross term with row i, and w_i that row's whitening: */
    CBMA_GAIN,           /* row i's residual moves by w_i (MEAN_GAIN + GAIN t_i) per unit error */
    CBMA_MEAN_GAIN,
    CBMA_OFFSET,         /* and has moved by w_i (MEAN_OFFSET + OFFSET t_i) at s = 0 */
    CBMA_MEAN_OFFSET,
    CBMA_MEAN_LEVERAGE,  /* its leverage falls by w_i^2 (MEAN_LEVERAGE + GAIN t_i^2) */
    CBMA_A_UNIT, CBMA_B_UNIT,
    CBMA_ORIGIN, CBMA_SLOPE,
    CBMA_NEW_B2,         /* the new row's b^2; its a is zero */
    CBMA_NEW_LOG_AMPLITUDE,
    CBMA_LOG_WEIGHT,     /* the log of the model's term in the new row's score, at s = 0 */
    CBMA_TRANSFORM,      /* which of the spans is the model's */
    CBMA_LOG_PEAK,       /* leave-one-out: no training row's term is above this at any s */
    CBMA_A_MOST, CBMA_B_MOST, CBMA_LEAST_AMPLITUDE, /* the paper's: these hold for every row */

    /* Set for each interval of y. */
    CBMA_S_LOW, CBMA_S_HIGH,
    CBMA_P_MIDDLE, CBMA_P_RADIUS, CBMA_Q_MIDDLE, CBMA_Q_RADIUS,
    CBMA_LOG_TERM_LOW, CBMA_LOG_TERM_HIGH,       /* the model's term in the new row's score */
    CBMA_LOG_DENSITY_LOW, CBMA_LOG_DENSITY_HIGH, /* the new row's own density */
    CBMA_NEW_TERM,       /* exp(LOG_TERM_HIGH), over the largest among the models */
    CBMA_NEW_TERM_HIGH,  /* only in float32, where NEW_TERM is rounded down and this up */
    CBMA_SHRINK,         /* the lower bound on that term, over the upper */
    CBMA_LIFT,           /* a pair for each kind of row: the log of what multiplies its term */
    CBMA_MODEL_ROWS = CBMA_LIFT + 2 * CBMA_ROW_KINDS
};

/* One transform of y, over an interval. All but z are logarithms of factors, which are: */
typedef struct {
    double z[2];
    double candidate[2];            /* in the candidate's own density; -inf out of the support */
    double common[2];               /* in the model's weight, for every row alike */
    double kind[CBMA_ROW_KINDS][2]; /* in the term of a training row of each kind */
} cbma_span;

typedef struct {
    int score, side, kinds, transforms;
    /* `models` counts those in use for this new row, and `stride` all of them, padded. */
    ptrdiff_t rows, row_stride, models, stride, dimensions;
    double power, tolerance;
    const double *training;
    const unsigned char *row_kinds; /* (rows,) */
    const double *tail_terms;       /* from cbma/_conjugate/student.py */

    /* The new row. Its cross terms are basis . direction, unless `cross` holds them. */
    const double *basis;            /* (dimensions, row_stride) */
    double *direction;              /* (dimensions, stride) */
    const double *cross;            /* model k's start at cross_starts[k] */
    const ptrdiff_t *cross_starts;
    double *model;                  /* (CBMA_MODEL_ROWS, stride) */
    float *model_floats;            /* the same, rounded outward */
    double *pairs;
    float *pair_floats;             /* (blocks, row_stride, CBMA_PAIR_PLANES, block) */
    unsigned char *paired;          /* (blocks, row_stride) a bit for each of those two tables */
    double *scratch;                /* (6, stride) */

    /* The interval. A block is a vector of float32, and these are worth computing. */
    const cbma_span *spans;         /* (transforms,) */
    ptrdiff_t *heavy, heavy_count;
    double skipped;                 /* the most that the other models could move any excess */
    double skipped_cost;            /* the paper's: the most that they could lower one */
    double new_score[2];            /* in the excess's unit */
    double least_excess;            /* the paper's: a bound for all rows at once */
    int fits_float32;
    /* The tail score's. A smaller |x| than `harmless_residual` has more tail than the new row. The
       interval is faint where float32 cannot hold its weights. */
    double harmless_residual;
    int is_point, is_wide, is_faint;
} cbma_models;

#endif
