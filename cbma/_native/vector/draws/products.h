/* Bounds on the training rows' scores, and the dot products for the rows that they leave open. */

/* Cauchy-Schwarz bounds on the scores of rows [start, start + count), summed over the models. */
static void bound_rows(const cbma_draws *draws, const cbma_bound *bounds, int models,
                       ptrdiff_t start, ptrdiff_t count, double *low, double *high) {
    for (ptrdiff_t i = 0; i < count; i += DOUBLES) {
        vdouble below = {0}, above = {0};
        for (int k = 0; k < models; k++) {
            const double *row_stats = draws[k].row_stats + start + i;
            vdouble mean = load(row_stats + CBMA_ROW_MEAN * draws[k].row_stride);
            vdouble reach = bounds[k].rest * load(row_stats + CBMA_ROW_REST * draws[k].row_stride);
            vdouble least = load(row_stats + CBMA_ROW_LEAST * draws[k].row_stride);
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
        unsigned real = real_lanes(count - i);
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

/* As many accumulators as the registers hold. BLOCK_COLUMNS divides CBMA_PANEL_STEP. */
#define BLOCK_VECTORS 3
#define BLOCK_COLUMNS (BLOCK_VECTORS * DOUBLES)
#define BLOCK_ROWS (VECTOR_BYTES == 64 ? 8 : 4)

/* Copies (columns, length) weights to (blocks, length, BLOCK_COLUMNS). A block that overhangs
   repeats the last column. */
static void pack_columns(const double *weights, ptrdiff_t weight_stride, int columns,
                         ptrdiff_t length, double *packed) {
    for (int c = 0; c < columns; c += BLOCK_COLUMNS, packed += length * BLOCK_COLUMNS)
        for (int b = 0; b < BLOCK_COLUMNS; b += DOUBLES) {
            const double *column[DOUBLES];
            UNROLL for (int lane = 0; lane < DOUBLES; lane++)
                column[lane] = weights + fewer(c + b + lane, columns - 1) * weight_stride;
            for (ptrdiff_t t = 0; t < length; t++) {
                vdouble values = {0};
                UNROLL for (int lane = 0; lane < DOUBLES; lane++) values[lane] = column[lane][t];
                store(packed + t * BLOCK_COLUMNS + b, values);
            }
        }
}

/* scores[i, c] += row_scale[i] * column_scale[c] * (table[i] . weights[c]), over `length` draws.
   `scores`, `column_scale` and the scratch space `packed` have room for the columns rounded up to
   CBMA_PANEL_STEP. BLAS would bring a second thread pool into the parallel region. */
static void add_products(const double *weights, ptrdiff_t weight_stride,
                         const double *column_scale, int columns, const double *table,
                         ptrdiff_t table_stride, const double *row_scale, ptrdiff_t rows,
                         ptrdiff_t length, double *packed, double *scores, ptrdiff_t score_stride) {
    pack_columns(weights, weight_stride, columns, length, packed);
    for (ptrdiff_t i = 0; i < rows; i += BLOCK_ROWS) {
        const double *row[BLOCK_ROWS];
        UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
            row[a] = table + fewer(i + a, rows - 1) * table_stride;
        for (int c = 0; c < columns; c += BLOCK_COLUMNS) {
            /* Each block of columns fetches two of the next block's rows. */
            const ptrdiff_t next = i + BLOCK_ROWS + 2 * c / BLOCK_COLUMNS % BLOCK_ROWS;
            const double *upcoming = table + fewer(next, rows - 1) * table_stride;
            const double *block = packed + c * length;
            vdouble sums[BLOCK_ROWS][BLOCK_VECTORS] = {0};
            for (ptrdiff_t t = 0; t < length; t++, block += BLOCK_COLUMNS) {
                vdouble held[BLOCK_VECTORS];
                __builtin_prefetch(upcoming + t + (t & 4 ? table_stride : 0), 0, 2);
                UNROLL for (int b = 0; b < BLOCK_VECTORS; b++) held[b] = load(block + b * DOUBLES);
                UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
                    UNROLL for (int b = 0; b < BLOCK_VECTORS; b++)
                        sums[a][b] += held[b] * row[a][t];
            }
            UNROLL for (int a = 0; a < BLOCK_ROWS; a++) {
                if (i + a >= rows) break;
                UNROLL for (int b = 0; b < BLOCK_VECTORS; b++) {
                    double *to = scores + (i + a) * score_stride + c + b * DOUBLES;
                    vdouble scale = row_scale[i + a] * load(column_scale + c + b * DOUBLES);
                    store(to, load(to) + scale * sums[a][b]);
                }
            }
        }
    }
}
