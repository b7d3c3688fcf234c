/* The pass against a panel, a tile at a time. A tile is some draws of a strip of new rows, and
   the lanes run across the rows. cbma/_kernels.pyx has the equations. */
#define STRIP CBMA_STRIP_ROWS
#define CELLS (CBMA_TILE_DRAWS * STRIP)
#define EACH_VECTOR(width) UNROLL for (int j = 0; j < STRIP; j += width)

INLINE void prefetch_strip(const char *cells) {
    UNROLL for (int byte = 0; byte <= 8 * STRIP; byte += 64) __builtin_prefetch(cells + byte, 0, 2);
}

/* Returns where the next tile's cells start, if they are adjacent, for `add_tile` to prefetch. */
static const char *load_tile(const cbma_strided *array, const ptrdiff_t *draws,
                             const ptrdiff_t *rows, int prefetches, double *tile) {
    const ptrdiff_t size = array->single ? 4 : 8, ahead = CBMA_TILE_DRAWS * array->draw;
    int adjacent = array->row == size;
    for (int j = 1; j < STRIP; j++) adjacent &= rows[j] == rows[0] + j;
    for (int t = 0; t < CBMA_TILE_DRAWS; t++, tile += STRIP) {
        const char *draw = array->data + draws[t] * array->draw, *first = draw + rows[0] * size;
        if (!adjacent) {
            for (int j = 0; j < STRIP; j++) {
                const char *cell = draw + rows[j] * array->row;
                __builtin_prefetch(cell + ahead, 0, 2);
                tile[j] = array->single ? *(const float *)cell : *(const double *)cell;
            }
            continue;
        }
        if (prefetches) prefetch_strip(first + ahead);
        EACH_VECTOR(DOUBLES)
        store(tile + j, array->single ? load_widened((const float *)first + j)
                                      : load((const double *)first + j));
    }
    return adjacent ? array->data + draws[0] * array->draw + rows[0] * size + ahead : NULL;
}

static void add_spread(cbma_register tile, ptrdiff_t count, int fresh, cbma_spread *spread) {
    EACH_VECTOR(DOUBLES) {
        const vdouble origin = load(fresh ? tile.values + j : spread->origin + j), zero = splat(0);
        vdouble sum = fresh ? zero : load(spread->sum + j);
        vdouble squares = fresh ? zero : load(spread->squares + j);
        vdouble low = fresh ? origin : load(spread->low + j);
        vdouble high = fresh ? origin : load(spread->high + j);
        for (ptrdiff_t t = 0; t < count; t++) {
            const vdouble value = load(tile.values + t * tile.step * STRIP + j);
            sum += value - origin, squares += (value - origin) * (value - origin);
            low = smaller(value, low), high = larger(value, high);
        }
        store(spread->origin + j, origin), store(spread->sum + j, sum);
        store(spread->squares + j, squares), store(spread->low + j, low);
        store(spread->high + j, high);
    }
}

INLINE vfloat floats_about(const double *values, const double *origins, double unit) {
    return to_floats((load(values) - load(origins)) * unit,
                     (load(values + DOUBLES) - load(origins + DOUBLES)) * unit);
}

static void curve_powers(const cbma_tile_curve *curve, const double *centres, const double *y,
                         const double *shifts, float *powers) {
    EACH_VECTOR(FLOATS) {
        const vfloat offset = to_floats((curve->top - load(shifts + j)) * LOG2_E,
                                        (curve->top - load(shifts + j + DOUBLES)) * LOG2_E);
        /* All is measured from the first candidate, so that float32 keeps its digits. */
        vfloat at[CBMA_CANDIDATES];
        UNROLL for (int q = 0; q < CBMA_CANDIDATES; q++)
            at[q] = floats_about(y + q * STRIP + j, y + j, curve->unit);
        for (int t = 0; t < CBMA_TILE_DRAWS; t++) {
            const vfloat centre = floats_about(centres + t * STRIP + j, y + j, curve->unit);
            const vfloat height = curve->heights[t] + offset;
            UNROLL for (int q = 0; q < CBMA_CANDIDATES; q++) {
                const vfloat z = (at[q] - centre) * curve->slopes[t];
                store_floats(powers + q * CELLS + t * STRIP + j,
                             curve->is_student ? height - curve->powers[t] * log2_1p_floats(z * z)
                                               : height - z * z);
            }
        }
    }
}

static void log_powers(const double *log_w, const float *heights, const double *shifts,
                       float *powers) {
    for (int t = 0; t < CBMA_TILE_DRAWS; t++)
        EACH_VECTOR(FLOATS)
        store_floats(powers + t * STRIP + j,
                     floats_about(log_w + t * STRIP + j, shifts + j, LOG2_E) + heights[t]);
}

/* A weight is capped at this power of two, so that its square stays finite and shows it. */
#define GREATEST_POWER 55.0f

INLINE void add_moments(float *powers, const float *roots, int weighted, float *moments) {
    enum { Q = CBMA_CANDIDATES };
    const vfloat greatest = splat_floats(GREATEST_POWER);
    for (int j = 0; j < STRIP; j += FLOATS) {
        vfloat first[Q] = {0}, square[Q] = {0}, spread[Q] = {0}, weights[Q];
        for (int t = 0; t < CBMA_TILE_DRAWS; t++) {
            float *cell = powers + t * STRIP + j;
            UNROLL for (int q = 0; q < Q; q++)
                weights[q] = smaller_floats(greatest, load_floats(cell + q * CELLS));
            exp2_abreast(weights, Q);
            UNROLL for (int q = 0; q < Q; q++) {
                const vfloat along = weighted ? weights[q] * roots[t] : weights[q];
                store_floats(cell + q * CELLS, weights[q]);
                square[q] += weights[q] * weights[q], first[q] += along;
                if (weighted) spread[q] += along * along;
            }
        }
        UNROLL for (int q = 0; q < Q; q++) {
            float *to = moments + q * STRIP + j;
#define ADD(row, sum) store_floats(to + row * Q * STRIP, load_floats(to + row * Q * STRIP) + sum)
            ADD(CBMA_SQUARE, square[q]);
            ADD(CBMA_SPREAD, (weighted ? spread[q] : square[q] * (roots[0] * roots[0])));
            ADD(CBMA_FIRST, (weighted ? first[q] : first[q] * roots[0]));
#undef ADD
        }
    }
}

/* As many sums as the registers hold. */
#define COLUMNS_ABREAST (VECTOR_BYTES == 64 ? 4 : 2)

static void add_tile(float *powers, const float *roots, int weighted, const float *panel,
                     ptrdiff_t columns, const char *next, ptrdiff_t stride, float *moments,
                     float *products) {
    enum { Q = CBMA_CANDIDATES };
    if (weighted) add_moments(powers, roots, 1, moments);
    else add_moments(powers, roots, 0, moments);
    int waiting = next ? CBMA_TILE_DRAWS : 0;
    for (ptrdiff_t column = 0; column < columns; column += COLUMNS_ABREAST)
        for (int j = 0; j < STRIP; j += FLOATS) {
            vfloat sums[COLUMNS_ABREAST][Q] = {0};
            for (int t = 0; t < CBMA_TILE_DRAWS; t++) {
                /* Memory is slow, so the next tile is asked for a little at a time. */
                if (t % 2 && waiting) prefetch_strip(next), next += stride, waiting--;
                UNROLL for (int c = 0; c < COLUMNS_ABREAST; c++)
                    UNROLL for (int q = 0; q < Q; q++)
                        sums[c][q] += panel[(column + c) * CBMA_TILE_DRAWS + t] *
                                      load_floats(powers + q * CELLS + t * STRIP + j);
            }
            UNROLL for (int c = 0; c < COLUMNS_ABREAST; c++)
                UNROLL for (int q = 0; q < Q; q++) {
                    float *to = products + ((column + c) * Q + q) * STRIP + j;
                    store_floats(to, load_floats(to) + sums[c][q]);
                }
        }
}

static void load_column(const double *values, const double *tails, double factor, float *column) {
    for (int t = 0; t < CBMA_TILE_DRAWS; t += DOUBLES) {
        __builtin_prefetch(values + t + CBMA_TILE_DRAWS);
        const vdouble value = load(values + t) * (tails ? factor * load(tails + t) : splat(factor));
        /* The floor keeps slow subnormal numbers out of the products. */
        store_as_floats(column + t, larger(value, splat(1e-20)));
    }
}

#undef EACH_VECTOR
#undef CELLS
#undef STRIP
