/* Conjugate models with one new row added. cbma/_conjugate/packing.py has the algebra.
 *
 * In model k a candidate y is the coordinate s = (z(y) - origin) slope, in which the sum of squares
 * is proportional to 1 + s^2. With p = 1 / sqrt(1 + s^2) and q = s p, training row i's scaled
 * residual is x = a_i p + b_i q. Each score's header says what it makes of these.
 *
 * A row's excess is at most zero where it counts toward the candidate's rank. Values that come in
 * pairs are a lower and an upper bound, over the interval of y that was last spanned.
 *
 * The tree's leaves are the training rows, numbered from 0, and its inner nodes go on from `rows`.
 * A node is like a row whose numbers are intervals, so a bound on its excess holds for its rows.
 */
#ifndef CBMA_EXACT_TYPES_H
#define CBMA_EXACT_TYPES_H

#include <stddef.h>

enum { CBMA_BOTH_SIDES, CBMA_UPPER_SIDE, CBMA_LOWER_SIDE };

/* Training rows whose score has a factor of its own; cbma/_conjugate/transforms.py says why.
   A node with rows of several kinds is mixed. */
enum { CBMA_ORDINARY_ROW, CBMA_ZERO_ROW, CBMA_ISOLATED_ROW, CBMA_MIXED_ROWS, CBMA_ROW_KINDS };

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

/* A node's ranges over its rows, before any new row, as float32 in (blocks, summaries, planes,
   CBMA_LINEAR_PAD). Each high follows its low. With c = 2 - complement under the paper's score, and
   else the complement: */
enum {
    CBMA_RESIDUAL_LOW, CBMA_RESIDUAL_HIGH, /* x = r / sqrt(S c); a node keeps its sign only under
                                              the tail score */
    CBMA_HEIGHT_LOW, CBMA_HEIGHT_HIGH,     /* the log of amplitude / sqrt(c) */
    CBMA_PEAK_LOW, CBMA_PEAK_HIGH,         /* that times (1 - x^2)^-power, as a log to base 2 */
    CBMA_BEND_LOW, CBMA_BEND_HIGH,         /* 1 / (1 - x^2) */
    CBMA_MOST_LEVERAGE,                    /* sqrt(leverage / c) */
    CBMA_MOST_WHITENING,                   /* w / sqrt(c) */
    CBMA_NODE_PLANES
};

/* A node and a model, once the new row is added. For a row the radii are zero. */
enum {
    CBMA_A, CBMA_B, CBMA_PAIR_AMPLITUDE, CBMA_A_RADIUS, CBMA_B_RADIUS, CBMA_LEAST_PAIR_AMPLITUDE,
    CBMA_PAIR_PLANES
};

/* The polynomial in a Student-t tail has this many coefficients, in float64 and in float32. */
#define CBMA_TAIL_TERMS 22
#define CBMA_FLOAT_TAIL_TERMS 8

/* Rows of the table of values for each model. */
enum {
    /* An Update sets these. With t_i its cross term with row i, and w_i that row's whitening: */
    CBMA_GAIN,           /* row i's residual moves by w_i (MEAN_GAIN + GAIN t_i) per unit error */
    CBMA_MEAN_GAIN,
    CBMA_OFFSET,         /* and has moved by w_i (MEAN_OFFSET + OFFSET t_i) at s = 0 */
    CBMA_MEAN_OFFSET,
    CBMA_MEAN_LEVERAGE,  /* its leverage falls by w_i^2 (MEAN_LEVERAGE + GAIN t_i^2) */
    CBMA_A_UNIT, CBMA_B_UNIT, /* `add_models` sets these two, from the next four */
    CBMA_NEW_WHITENING, CBMA_NEW_COMPLEMENT,
    CBMA_ORIGIN, CBMA_SQUARES, /* the z at which S is least, and that S */
    CBMA_DETERMINANT,    /* the square of the factor by which the evidence changes, apart from S */
    CBMA_MOST_CROSS2,    /* (w_i t_i)^2 is at most this times row i's leverage */
    CBMA_A_MOST, CBMA_B_MOST, CBMA_LEAST_AMPLITUDE, /* the paper's: these hold for every row */

    /* From the fit to the training rows; ModelTerms explains them. */
    CBMA_TRANSFORM, CBMA_FITTED_SQUARES, CBMA_FITTED_WEIGHT, CBMA_FITTED_AMPLITUDE,
    CBMA_FITTED_LEAST_AMPLITUDE,

    /* `add_models` sets these. */
    CBMA_SLOPE,
    CBMA_GROWTH, CBMA_LOG_GROWTH, /* S over the training rows' S, and power times its log */
    CBMA_MOST_CROSS,
    CBMA_NEW_B2,         /* the new row's b^2; its a is zero */
    CBMA_NEW_LOG_AMPLITUDE,
    CBMA_LOG_WEIGHT,     /* the log of the model's term in the new row's score, at s = 0 */
    CBMA_WEIGHT,         /* the tail score's: that weight, */
    CBMA_LATER_WEIGHT,   /* and that of the models from this vector on; or the paper's terms */
    CBMA_BASE,           /* only in float32: that times its amplitude, as a log to base 2 */
    CBMA_USUAL,          /* only in float32: its transform's `log_usual`, to base 2 */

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
    double lift[CBMA_ROW_KINDS][2]; /* leave-one-out: all of those, over the new row's own score */
    float float_lift[CBMA_ROW_KINDS][2]; /* the same to base 2, rounded outward */
} cbma_span;

/* The models of one transform, once the new row is added. */
typedef struct {
    double log_usual;               /* the log of its factor in `candidate`, at a usual y */
    double origins[2];              /* the range of their origins, */
    double gentlest, steepest;      /* and of their slopes; the first, of those not ruled out */
    double log_weight;              /* of them all; NaN until it is needed */
} cbma_transform_models;

typedef struct {
    double weight;                  /* of its rows: a whole number, so that sums are exact */
    ptrdiff_t first, size;          /* its rows' places in the tree's order */
    ptrdiff_t left, right;          /* a node's halves, or -1 where it splits into rows */
    ptrdiff_t summary;              /* its place among the summaries, or else its parent's */
    ptrdiff_t kind;
} cbma_node;

/* A Gaussian process at one signal. A cross term is the sum of basis * gains * coordinates. Bounds
   take it in float32, as a shift: its negative over the new row's predictive deviation. */
typedef struct {
    const double *basis;            /* (rows, dimensions) */
    const float *float_basis;
    const double *gains, *coordinates;
    ptrdiff_t dimensions;           /* padded */
    double unit;                    /* from a cross term to a shift */
    float *direction;               /* (dimensions,) gains * coordinates * unit, once needed */
    const float *shifts;            /* (rows,) or NULL where they are yet to be summed */
} cbma_smoother;

/* What a slot holds so far. Smoothers are met in order. */
typedef struct {
    ptrdiff_t owner, crosses, shifts, t_terms;
} cbma_slot;

/* Keeps the pairs of the nodes that the current new row has met, each in a slot of its own. */
typedef struct {
    ptrdiff_t *slots;               /* (nodes,) -1 where it has none */
    cbma_slot *held;                /* (capacity,) */
    ptrdiff_t used, capacity;
    double *crosses;                /* (capacity, smoothers) */
    float *shifts;                  /* the same shape */
    char *flags;                    /* (capacity, stride / 4) a byte for each vector of models */
    /* Blocks come first, so that those of light models stay untouched. */
    float *floats, *t_terms;        /* (blocks, capacity, CBMA_PAIR_PLANES, block) */
    double *doubles;                /* (tiles, capacity, CBMA_PAIR_PLANES, CBMA_TILE) */
} cbma_pool;

/* Under the paper's score, up to this many models are spanned without asking which matter. */
#define CBMA_FEW_MODELS 32

/* A model with a lesser log weight is there only for the one row that rules it out. */
#define CBMA_RULED_OUT (-10000)

/* The most nodes in one call of a score's `bound`. */
#define CBMA_NODE_RUN 8

/* What no new row changes: the models' fit to the training rows. */
typedef struct {
    int kinds, transforms;
    /* `stride` counts all the models, padded. */
    ptrdiff_t rows, row_stride, stride, dimensions;
    double power, tolerance;
    const double *training;
    const double *tail_terms;       /* from cbma/_conjugate/packing.py */
    const ptrdiff_t *transform_of;  /* (stride,) */

    /* A cross term is this basis times the new row's direction, unless there are smoothers. */
    const double *basis;            /* (dimensions, row_stride) */
    const cbma_smoother *smoothers;
    const ptrdiff_t *smoother_of;   /* (stride,) */
    const ptrdiff_t *smoothers_until; /* (stride,) how many the models up to each one have */
    ptrdiff_t smoother_count;
    float shift_error;              /* of a sum in float32, as a part of the greatest shift */
} cbma_fit;

/* Its tables and the training planes are filled a block of models at a time. */
typedef struct {
    const cbma_node *nodes;
    const ptrdiff_t *order;         /* (rows,) */
    /* Inner nodes have summaries, and so do the rows of Gaussian processes. */
    ptrdiff_t node_count, summaries;
    const float *node_planes;
    /* Bounds on the leave-one-out terms from each tile of models on, at a usual y: (summaries,
       early_tiles), and (tiles,) for any row. */
    const double *remainders, *late_remainders;
    ptrdiff_t early_tiles;
    unsigned char *filled;          /* (blocks,) */
    void (*fill)(void *worker, ptrdiff_t block);
    void *worker;
} cbma_tree;

/* What is set once for each new row. */
typedef struct {
    ptrdiff_t models;               /* how many are in use */
    ptrdiff_t weighty;              /* about how many of those hold most of the weight */
    double *direction;              /* (dimensions, stride) */
    ptrdiff_t directed;             /* how many smoothers have their direction */
    double log_peak_unit;           /* added to the log of a remainder, or of later terms */
    cbma_transform_models *by_transform;
    cbma_pool *pool;
} cbma_new_row;

/* What is set for each interval of y. */
typedef struct {
    cbma_span *spans;               /* (transforms,) */
    double new_score[2];            /* in the excess's unit */
    ptrdiff_t spanned, spanned_floats; /* how many models are spanned so far */
    int in_float32[2];              /* whether a lower and an upper bound are worth that little */
    int is_point, is_wide;
    int is_thorough;                /* whether a row that float32 leaves open is tried in float64 */
    double remainder_factors[CBMA_ROW_KINDS]; /* what multiplies a remainder */

    /* The paper's score. A block is a vector of float32, and these are worth computing. */
    ptrdiff_t *heavy, heavy_count;
    double skipped;                 /* the most that the other models could move any excess */
    double skipped_cost;            /* the most that they could lower one */
    double least_excess;            /* a bound for all rows at once */

    /* The tail score. A smaller |x| than `harmless_residual` has more tail than the new row. */
    double harmless_residual;
    /* The part of a row's weights that may be left to its remainder, and the log of its unit. */
    double negligible, log_remainder_unit;
    int is_faint;
} cbma_interval;

typedef struct cbma_models cbma_models;

/* All that the search needs of a score. Each score's header ends with its own. */
typedef struct {
    const char *name;
    /* As in cbma/_input/choices.py. */
    int in_sample, by_tails;
    /* Completes the table's rows for the models from `first` to `stop`. */
    void (*weigh)(cbma_models *models, ptrdiff_t first, ptrdiff_t stop);
    /* Once all the models are added. `top` is their greatest log weight, and the result is
       `log_peak_unit`, before any whitening of the new row. */
    double (*normalise)(cbma_models *models, double top);
    /* Bounds everything that the training rows share over one interval, which may be a point. A
       model is skipped where its terms, in all, could not move any row's excess by more than
       `negligible` times the new row's score. Returns the interval's width in predictive scales,
       the most over the models, or NaN where none can produce these y. */
    double (*span)(cbma_models *models, double negligible);
    /* Bounds the excess of up to CBMA_NODE_RUN nodes over the spanned interval. */
    void (*bound)(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count, int upper,
                  double *excess);
    /* The excess itself of as many rows, where the span is a point. */
    void (*measure)(cbma_models *models, const ptrdiff_t *rows, ptrdiff_t count, double *excess);
    /* The same as `span` and `bound`, quicker but only for far above or below the predictions; or
       NULL. The span is NaN where it does not apply. */
    double (*span_far)(cbma_models *models, int above);
    void (*bound_far)(cbma_models *models, const ptrdiff_t *nodes, ptrdiff_t count, int upper,
                      double *excess);
} cbma_score;

struct cbma_models {
    const cbma_score *score;
    int side;
    cbma_fit fit;
    cbma_tree tree;
    cbma_new_row row;
    cbma_interval interval;
    /* Each of those has its own rows of this table. */
    double *model;                  /* (CBMA_MODEL_ROWS, stride) */
    float *model_floats;            /* the same, rounded outward */
    double *scratch;                /* (2, stride), or (3, row_stride) for the closed form */
};

#endif
