/* What the scores share about the models: adding a new row to them, and spanning an interval. */

#define MODEL(row) load(models->model + (row) * models->fit.stride + k)
#define SET_MODEL(row, value) store(models->model + (row) * models->fit.stride + k, value)
#define MODEL_FLOATS(row) load_floats(models->model_floats + (row) * models->fit.stride + k)
#define SET_FLOATS(row, value) \
    store_as_floats(models->model_floats + (row) * models->fit.stride + k, value)
#define SPAN(field) of_span(models, k, offsetof(cbma_span, field))
#define EACH_VECTOR for (ptrdiff_t k = 0; k < models->row.models; k += DOUBLES)

/* A field of the span of each model's transform. */
INLINE vdouble of_span(const cbma_models *models, ptrdiff_t k, size_t offset) {
#define FIELD(j) *(const double *)((const char *)(models->interval.spans + (j)) + offset)
    vdouble value = splat(FIELD(0));
    /* A blend for each transform is cheaper than a load for each lane. */
    if (models->fit.transforms <= DOUBLES + 1) {
        for (int j = 1; j < models->fit.transforms; j++)
            value = where(at_most(splat(j), MODEL(CBMA_TRANSFORM)), splat(FIELD(j)), value);
        return value;
    }
    UNROLL for (int lane = 0; lane < DOUBLES; lane++)
        value[lane] = FIELD(models->fit.transform_of[k + lane]);
    return value;
#undef FIELD
}

INLINE vmask has_transform(const cbma_models *models, ptrdiff_t k, double transform) {
    return less(magnitude(MODEL(CBMA_TRANSFORM) - transform), splat(0.5));
}

INLINE vdouble kind_factor(const cbma_models *models, ptrdiff_t k, int kind, int high) {
    return of_span(models, k, offsetof(cbma_span, kind) + (2 * kind + high) * sizeof(double));
}

/* 1 / sqrt(1 + h) for h in [0, 1], by Newton's steps from a parabola: no division needed. */
INLINE vdouble inverse_root1p(vdouble h) {
    vdouble x = 1 + h, y = (0.14496475 * x - 0.72223657) * x + 1.57368075;
    UNROLL for (int step = 0; step < 3; step++) y += y * (0.5 - 0.5 * x * y * y);
    return y;
}

/* The interval in a vector of models' coordinates. */
typedef struct {
    vdouble s[2];
    vdouble reach[2]; /* the least and greatest |s| */
    vmask straddles;
} coordinates;

INLINE coordinates span_coordinates(const cbma_models *models, ptrdiff_t k) {
    coordinates at;
    const vdouble z[2] = {SPAN(z[0]), SPAN(z[1])};
    UNROLL for (int side = 0; side < 2; side++) {
        vdouble s = (z[side] - MODEL(CBMA_ORIGIN)) * MODEL(CBMA_SLOPE);
        at.s[side] = smaller(larger(s, splat(-1e150)), splat(1e150));
    }
    at.straddles = less(at.s[0], splat(0)) & less(splat(0), at.s[1]);
    at.reach[0] = where(at.straddles, splat(0), smaller(magnitude(at.s[0]), magnitude(at.s[1])));
    at.reach[1] = larger(magnitude(at.s[0]), magnitude(at.s[1]));
    return at;
}

/* The interval's width in predictive scales. Far from a model's centre, an eighth of the distance
   stands for its scale. A change in the Jacobian counts too. */
INLINE vdouble span_width(const cbma_models *models, const coordinates *at, vdouble log_change) {
    const double root_df = sqrt(2 * models->fit.power);
    vdouble scales = (at->s[1] - at->s[0]) * root_df, distance = at->reach[0] * (root_df / 8);
    if (!all_lanes(less(distance, splat(1)))) scales /= larger(distance, splat(1));
    return larger(scales, log_change);
}

/* Sets the ranges of p and q. Gives p at the least and greatest |s|, and q at the two ends. */
INLINE void span_angles(cbma_models *models, ptrdiff_t k, const coordinates *at,
                        vdouble *p_of_reach, vdouble *q) {
    const int modest = all_lanes(less(at->reach[1], splat(1)));
    vdouble p[2];
    UNROLL for (int side = 0; side < 2; side++) {
        vdouble square = at->s[side] * at->s[side];
        p[side] = modest ? inverse_root1p(square) : 1 / root(1 + square);
        q[side] = at->s[side] * p[side];
    }
    p_of_reach[0] = where(at->straddles, splat(1), larger(p[0], p[1]));
    p_of_reach[1] = smaller(p[0], p[1]);
    SET_MODEL(CBMA_P_MIDDLE, (p_of_reach[0] + p_of_reach[1]) / 2);
    SET_MODEL(CBMA_P_RADIUS, (p_of_reach[0] - p_of_reach[1]) / 2);
    SET_MODEL(CBMA_Q_MIDDLE, (q[1] + q[0]) / 2);
    SET_MODEL(CBMA_Q_RADIUS, magnitude(q[1] - q[0]) / 2);
}

/* Widened so that a residual's range covers its roundings. A model that is not `alive` has none. */
INLINE void angles_to_floats(cbma_models *models, ptrdiff_t k, vmask alive) {
    UNROLL for (int row = CBMA_P_MIDDLE; row <= CBMA_Q_MIDDLE; row += 2) {
        vdouble middle = where(alive, MODEL(row), splat(0));
        vdouble radius = where(alive, MODEL(row + 1), splat(0));
        SET_FLOATS(row, middle);
        SET_FLOATS(row + 1, radius * (1 + 1e-6) + 1e-6 * magnitude(middle));
    }
}

/* Completes the table for the models from `first` to `stop`, once an Update has set its part.
   Returns their greatest log weight, or NaN where a value overflows. */
static double add_models(cbma_models *models, ptrdiff_t first, ptrdiff_t stop) {
    vdouble top = splat(-INFINITY);
    for (ptrdiff_t k = first; k < stop; k += DOUBLES) {
        const vdouble w = MODEL(CBMA_NEW_WHITENING), complement = MODEL(CBMA_NEW_COMPLEMENT);
        const vdouble squares = MODEL(CBMA_SQUARES), fitted = MODEL(CBMA_FITTED_SQUARES);
        const vmask finite = less(squares + magnitude(MODEL(CBMA_ORIGIN)), splat(INFINITY));
        if (!all_lanes(finite & less(splat(0), complement))) return NAN;
        const vdouble a_unit = 1 / root(squares), root_complement = root(complement);
        vdouble growth = splat(1), log_growth = {0};
        if (!all_lanes(at_most(squares, fitted)))
            growth = squares / fitted, log_growth = models->fit.power * log_doubles(growth);
        SET_MODEL(CBMA_A_UNIT, a_unit), SET_MODEL(CBMA_B_UNIT, 1 / root_complement);
        SET_MODEL(CBMA_SLOPE, w * root_complement * a_unit);
        SET_MODEL(CBMA_GROWTH, growth), SET_MODEL(CBMA_LOG_GROWTH, log_growth);
        SET_MODEL(CBMA_MOST_CROSS, root(MODEL(CBMA_MOST_CROSS2)));
        SET_MODEL(CBMA_LOG_WEIGHT, MODEL(CBMA_FITTED_WEIGHT) - log_growth);
    }
    models->score->weigh(models, first, stop);
    for (ptrdiff_t k = first; k < stop; k += DOUBLES) top = larger(MODEL(CBMA_LOG_WEIGHT), top);
    return highest(top);
}

/* The log of a vector of models' weights, in the units of their amplitudes. */
INLINE vdouble log_base(const cbma_models *models, ptrdiff_t k) {
    return MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_NEW_LOG_AMPLITUDE);
}

static void range_transforms(cbma_models *models) {
    for (int j = 0; j < models->fit.transforms; j++) {
        vdouble ends[2] = {splat(-INFINITY), splat(-INFINITY)}, steepest = {0}, places;
        vdouble gentlest = splat(INFINITY);
        UNROLL for (int lane = 0; lane < DOUBLES; lane++) places[lane] = lane;
        EACH_VECTOR {
            const vmask own =
                has_transform(models, k, j) & less(places, splat(models->row.models - k));
            ends[0] = where(own, larger(-MODEL(CBMA_ORIGIN), ends[0]), ends[0]);
            ends[1] = where(own, larger(MODEL(CBMA_ORIGIN), ends[1]), ends[1]);
            steepest = where(own, larger(MODEL(CBMA_SLOPE), steepest), steepest);
            const vmask possible = own & less(splat(CBMA_RULED_OUT), MODEL(CBMA_FITTED_WEIGHT));
            gentlest = where(possible, smaller(MODEL(CBMA_SLOPE), gentlest), gentlest);
        }
        cbma_transform_models *all = models->row.by_transform + j;
        all->origins[0] = -highest(ends[0]), all->origins[1] = highest(ends[1]);
        all->gentlest = -highest(-gentlest), all->steepest = highest(steepest);
        all->log_weight = NAN;
    }
}

/* As `span_width`, for the narrowest and nearest model that a transform could have. */
INLINE double transform_width(const cbma_models *models, int j) {
    const cbma_span *span = models->interval.spans + j;
    const cbma_transform_models *own = models->row.by_transform + j;
    if (span->candidate[1] == -INFINITY || !(own->steepest > 0)) return -1;
    if (span->z[0] == span->z[1]) return span->candidate[1] - span->candidate[0];
    const double away = greater(span->z[0] - own->origins[1], own->origins[0] - span->z[1]) / 8;
    const double scale = greater(away, 1 / (own->steepest * sqrt(2 * models->fit.power)));
    const double scales = (span->z[1] - span->z[0]) / scale;
    return scales >= 0 ? greater(span->candidate[1] - span->candidate[0], scales) : INFINITY;
}

/* One model's fit to the first `count` rows, before whitening and shrinkage. */
static void fit_rows(const double *basis, ptrdiff_t dimensions, ptrdiff_t row_stride,
                     const double *lift, const double *effects, ptrdiff_t rank, ptrdiff_t count,
                     double *fitted, double *leverages) {
    enum { ABREAST_ROWS = CBMA_LINEAR_PAD / DOUBLES };
    for (ptrdiff_t i = 0; i < count; i += CBMA_LINEAR_PAD) {
        vdouble fit[ABREAST_ROWS] = {0}, squares[ABREAST_ROWS] = {0};
        for (ptrdiff_t column = 0; column < rank; column++) {
            vdouble u[ABREAST_ROWS] = {0};
            for (ptrdiff_t j = 0; j < dimensions; j++)
                UNROLL for (int v = 0; v < ABREAST_ROWS; v++)
                    u[v] +=
                        lift[j * rank + column] * load(basis + j * row_stride + i + v * DOUBLES);
            UNROLL for (int v = 0; v < ABREAST_ROWS; v++)
                fit[v] += effects[column] * u[v], squares[v] += u[v] * u[v];
        }
        UNROLL for (int v = 0; v < ABREAST_ROWS; v++) {
            store(fitted + i + v * DOUBLES, fit[v]);
            store(leverages + i + v * DOUBLES, squares[v]);
        }
    }
}

/* The row of the model table that holds a bound on the lift of this item. */
INLINE int lift_row(const cbma_models *models, ptrdiff_t item, int high) {
    return CBMA_LIFT + 2 * models->tree.items[item].kind + high;
}
