/* Bounds on the training rows' scores, and the dot products for the rows that they leave open. */

/* Cauchy-Schwarz bounds on the scores of rows [start, start + count), summed over the models. */
static void bound_rows(const cbma_draws *draws, const cbma_bound *bounds, int models,
                       ptrdiff_t start, ptrdiff_t count, double *low, double *high) {
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        vdouble below = {0}, above = {0};
        for (int k = 0; k < models; k++) {
            const double *summary = draws[k].summary + start + i;
            vdouble mean = load(summary);
            vdouble reach = bounds[k].rest * load(summary + draws[k].row_stride);
            vdouble least = load(summary + 2 * draws[k].row_stride);
            below += larger(bounds[k].first_low * mean - reach, bounds[k].first_low * least);
            above += bounds[k].first_high * mean + reach;
        }
        store(low + i, below);
        store(high + i, above);
    }
}

/* Counts the rows surely at or below the target, and lists those that could lie on either side. */
static ptrdiff_t classify(const double *low, const double *high, ptrdiff_t count,
                          double target_low, double target_high, ptrdiff_t *open,
                          ptrdiff_t *open_count) {
    ptrdiff_t counted = 0, listed = 0;
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        unsigned real = (1u << fewer(DOUBLES, count - i)) - 1;
        unsigned below = lane_bits(at_most(load(high + i), splat(target_low))) & real;
        unsigned above = lane_bits(less(splat(target_high), load(low + i)));
        counted += __builtin_popcount(below);
        for (unsigned rest = real & ~below & ~above; rest; rest &= rest - 1)
            open[listed++] = i + __builtin_ctz(rest);
    }
    *open_count = listed;
    return counted;
}

static double dot(const double *a, const double *b, ptrdiff_t padded) {
    vdouble sums[4] = {0};
    for (ptrdiff_t t = 0; t < padded; t += 4 * DOUBLES)
        UNROLL for (int j = 0; j < 4; j++)
            sums[j] += load(a + t + j * DOUBLES) * load(b + t + j * DOUBLES);
    return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

static double dot_floats(const float *a, const double *b, ptrdiff_t padded) {
    vdouble sums[4] = {0};
    for (ptrdiff_t t = 0; t < padded; t += 4 * DOUBLES)
        UNROLL for (int j = 0; j < 4; j++)
            sums[j] += load_widened(a + t + j * DOUBLES) * load(b + t + j * DOUBLES);
    return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* As many accumulators as the registers hold. */
#define BLOCK_COLUMNS 4
#define BLOCK_ROWS (VECTOR_BYTES == 64 ? 6 : 3)

/* scores[c, i] += column_scale[c] * row_scale[i] * (weights[c] . table[i]), over `length` draws.
   BLAS would bring a second thread pool into the parallel region. */
static void add_products(const double *weights, ptrdiff_t weight_stride,
                         const double *column_scale, int columns, const double *table,
                         ptrdiff_t table_stride, const double *row_scale, ptrdiff_t rows,
                         ptrdiff_t length, double *scores, ptrdiff_t score_stride) {
    for (ptrdiff_t i = 0; i < rows; i += BLOCK_ROWS)
        for (int c = 0; c < columns; c += BLOCK_COLUMNS) {
            /* A block that overhangs repeats its last row or column and discards the result. */
            const double *row[BLOCK_ROWS], *column[BLOCK_COLUMNS];
            UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
                row[a] = table + fewer(i + a, rows - 1) * table_stride;
            UNROLL for (int b = 0; b < BLOCK_COLUMNS; b++)
                column[b] = weights + fewer(c + b, columns - 1) * weight_stride;
            /* Each block of columns fetches one of the next block's rows. */
            ptrdiff_t next = fewer(i + BLOCK_ROWS + c / BLOCK_COLUMNS % BLOCK_ROWS, rows - 1);
            const double *upcoming = table + next * table_stride;
            vdouble sums[BLOCK_ROWS][BLOCK_COLUMNS] = {0};
            for (ptrdiff_t t = 0; t < length; t += DOUBLES) {
                vdouble held[BLOCK_ROWS];
                __builtin_prefetch(upcoming + t, 0, 2);
                UNROLL for (int a = 0; a < BLOCK_ROWS; a++) held[a] = load(row[a] + t);
                UNROLL for (int b = 0; b < BLOCK_COLUMNS; b++) {
                    vdouble weight = load(column[b] + t);
                    UNROLL for (int a = 0; a < BLOCK_ROWS; a++) sums[a][b] += held[a] * weight;
                }
            }
            UNROLL for (int b = 0; b < BLOCK_COLUMNS; b++)
                UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
                    if (c + b < columns && i + a < rows)
                        scores[(c + b) * score_stride + i + a] +=
                            column_scale[c + b] * row_scale[i + a] * total(sums[a][b]);
        }
}
