/* The leave-one-out score. A model's evidence with the candidate in place of a training row is
   amplitude (1 + u)^-power, where u = s^2 - (a + b s)^2. The row's excess is the evidence of the
   training rows, which is about 1, less the sum of those. */

/* Sets each kind's lifts from the pair that all rows share. Returns the greatest. */
INLINE vdouble set_lifts(cbma_models *models, ptrdiff_t k, const vdouble *shared) {
    vdouble tallest = shared[1];
    for (int kind = 0; kind < models->kinds; kind++)
        UNROLL for (int high = 0; high < 2; high++) {
            vdouble lift = kind ? shared[high] + kind_factor(models, k, kind, high) : shared[high];
            SET_MODEL(CBMA_LIFT + 2 * kind + high, lift);
            tallest = larger(lift, tallest);
        }
    return tallest;
}

/* To base 2, and widened for the roundings of the lift, the amplitude, exp2 and the sum. */
INLINE void lifts_to_floats(cbma_models *models, ptrdiff_t k) {
    for (int row = 0; row < 2 * models->kinds; row++) {
        vdouble lift = larger(MODEL(CBMA_LIFT + row), splat(-1e30)) * LOG2_E;
        SET_FLOATS(CBMA_LIFT + row, lift + (row % 2 ? 1 : -1) * (4e-5 + 1e-6 * magnitude(lift)));
    }
}

/* Whether the models' weights given the training rows move with y, as they do near the floor. */
INLINE int weights_move(const cbma_models *models) {
    for (int j = 0; j < models->transforms; j++)
        if (models->spans[j].common[0] != 0 || models->spans[j].common[1] != 0) return 1;
    return 0;
}

static double span_loo(cbma_models *models, double negligible) {
    const int moving = weights_move(models);
    vdouble width = splat(-INFINITY), own[2] = {0};
    EACH_VECTOR {
        const coordinates at = span_coordinates(models, k);
        const vdouble candidate[2] = {SPAN(candidate[0]), SPAN(candidate[1])};
        const vdouble base = MODEL(CBMA_LOG_WEIGHT) + MODEL(CBMA_NEW_LOG_AMPLITUDE);
        vdouble shared[2] = {base + candidate[0], base + candidate[1]};
        if (moving) {
            const vdouble common[2] = {SPAN(common[0]), SPAN(common[1])};
            UNROLL for (int high = 0; high < 2; high++) {
                own[high] += exp_doubles(MODEL(CBMA_LOG_WEIGHT) + common[high]);
                shared[high] += common[high];
            }
        }
        const vmask alive = less(splat(-INFINITY), shared[1]);
        const vdouble tallest = set_lifts(models, k, shared);
        /* A lone block is never skipped. */
        vdouble most = splat(INFINITY);
        if (models->models > FLOATS) most = exp_doubles(tallest - base + MODEL(CBMA_LOG_PEAK));
        store(models->scratch + k, where(alive, most, splat(0)));
        UNROLL for (int side = 0; side < 2; side++) {
            SET_MODEL(CBMA_S_LOW + side, at.s[side]);
            /* Past 1e15 a term is nothing, and float32 could not square s. */
            SET_FLOATS(CBMA_S_LOW + side, smaller(larger(at.s[side], splat(-1e15)), splat(1e15)));
        }
        lifts_to_floats(models, k);
        vdouble change = candidate[1] - candidate[0];
        width = larger(where(alive, span_width(models, &at, change), splat(-INFINITY)), width);
    }
    UNROLL for (int high = 0; high < 2; high++)
        models->new_score[high] = (moving ? total(own[high]) : 1) / (1 + models->tolerance);
    choose_heavy(models, models->scratch, models->scratch, negligible * models->new_score[0]);
    models->fits_float32 = models->new_score[1] < 1e9 && models->new_score[0] > 1e-3;
    models->least_excess = -INFINITY;
    return highest(width) < 0 ? NAN : highest(width);
}

INLINE vdouble swapped_squares(vdouble a, vdouble b, vdouble s) {
    vdouble residual = a + b * s;
    return (s - residual) * (s + residual);
}

/* Adds a vector of models' terms to the sums of `count` rows. u is convex in s, so it is least at
   its centre or the nearer end, and greatest at an end. */
INLINE void loo_terms(const cbma_models *models, ptrdiff_t k, const ptrdiff_t *rows, int count,
                      int high, vdouble *sums) {
    const vdouble s_low = MODEL(CBMA_S_LOW), s_high = MODEL(CBMA_S_HIGH);
    UNROLL for (int r = 0; r < count; r++) {
        const double *pair = pairs_of(models, k, rows[r]);
        vdouble a = load(pair + CBMA_A * CBMA_TILE), b = load(pair + CBMA_B * CBMA_TILE);
        vdouble nearest = smaller(larger(load(pair + CBMA_CENTRE * CBMA_TILE), s_low), s_high);
        vdouble u = high ? swapped_squares(a, b, nearest)
                         : larger(swapped_squares(a, b, s_low), swapped_squares(a, b, s_high));
        vdouble lift = MODEL(lift_row(models, rows[r], high)) +
                       load(pair + CBMA_PAIR_AMPLITUDE * CBMA_TILE) -
                       models->power * log1p_doubles(larger(u, splat(-1 + 1e-15)));
        sums[r] += where(less(lift, splat(-700)), splat(0), exp_within(lift, -700, 690));
    }
}

/* u, moved down or up by all that float32 could have cost it. */
INLINE vfloat swapped_squares_floats(vfloat a, vfloat b, vfloat s, int up) {
    vfloat residual = a + b * s, size = a * a + s * s;
    return (s * s - residual * residual) + (up ? 4e-6f : -4e-6f) * size;
}

INLINE void loo_terms_floats(const cbma_models *models, ptrdiff_t k, const ptrdiff_t *rows,
                             int count, int high, vfloat *sums) {
    const vfloat s_low = MODEL_FLOATS(CBMA_S_LOW), s_high = MODEL_FLOATS(CBMA_S_HIGH);
    const float power = models->power;
    vfloat lifts[4];
    UNROLL for (int r = 0; r < count; r++) {
        const float *pair = pair_floats_of(models, k, rows[r]);
        vfloat a = load_floats(pair + CBMA_A * FLOATS), b = load_floats(pair + CBMA_B * FLOATS);
        vfloat centre = load_floats(pair + CBMA_CENTRE * FLOATS);
        vfloat nearest = smaller_floats(larger_floats(centre, s_low), s_high);
        vfloat u = high ? swapped_squares_floats(a, b, nearest, 0)
                        : larger_floats(swapped_squares_floats(a, b, s_low, 1),
                                        swapped_squares_floats(a, b, s_high, 1));
        vfloat lift = MODEL_FLOATS(lift_row(models, rows[r], high)) +
                      load_floats(pair + CBMA_PAIR_AMPLITUDE * FLOATS) -
                      power * log2_1p_floats(larger_floats(u, splat_floats(-1 + 1e-6f)));
        /* Where 1 + u may be lost in its own rounding, the term has no upper bound. */
        if (high) lift += larger_floats(-1 + 1e-6f - u, splat_floats(0)) * 1e12f;
        lifts[r] = smaller_floats(lift, splat_floats(60));
    }
    exp2_abreast(lifts, count);
    UNROLL for (int r = 0; r < count; r++) sums[r] += lifts[r];
}
