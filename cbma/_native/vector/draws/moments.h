/* Sums over draws of the importance weights W_t = p(y | x, theta_t) of one candidate y. */

/* float32 sums move to float64 after this many terms, which is what CBMA_SINGLE_ERROR assumes. */
#define RUN 32

/* How many draws ahead a gather prefetches. */
#define GATHER_AHEAD 32

INLINE void gather_as(const char *data, ptrdiff_t draw_stride, const ptrdiff_t *offsets, int single,
                      ptrdiff_t count, int columns, double *out, ptrdiff_t out_stride) {
    const ptrdiff_t ahead = GATHER_AHEAD * draw_stride;
    /* A vector's worth of draws at a time, so that each column gets one store, not many. */
    ptrdiff_t t = 0;
    for (; t + DOUBLES <= count; t += DOUBLES, data += DOUBLES * draw_stride)
        for (int j = 0; j < columns; j++) {
            const char *cell = data + offsets[j];
            const int fresh = j == 0 || j == columns - 1 || offsets[j] - offsets[j - 1] > 8;
            vdouble values = {0};
            UNROLL for (int lane = 0; lane < DOUBLES; lane++, cell += draw_stride) {
                if (fresh) __builtin_prefetch(cell + ahead, 0, 2);
                values[lane] = single ? *(const float *)cell : *(const double *)cell;
            }
            store(out + j * out_stride + t, values);
        }
    for (; t < count; t++, data += draw_stride)
        for (int j = 0; j < columns; j++) {
            const char *cell = data + offsets[j];
            out[j * out_stride + t] = single ? *(const float *)cell : *(const double *)cell;
        }
}

/* Copies the columns at these byte offsets of a strided array into the rows of `out`. Taking
   several at once shares cache lines and page-table walks among them. */
static void gather(const char *data, ptrdiff_t draw_stride, const ptrdiff_t *offsets, int single,
                   ptrdiff_t count, int columns, double *out, ptrdiff_t out_stride) {
    if (draw_stride == (single ? 4 : 8)) {
        for (int j = 0; j < columns; j++, out += out_stride) {
            const float *floats = (const float *)(data + offsets[j]);
            if (single) for (ptrdiff_t t = 0; t < count; t++) out[t] = floats[t];
            else memcpy(out, data + offsets[j], count * 8);
        }
        return;
    }
    if (single) gather_as(data, draw_stride, offsets, 1, count, columns, out, out_stride);
    else gather_as(data, draw_stride, offsets, 0, count, columns, out, out_stride);
}

/* The least and greatest of `count` values, ignoring NaN. */
static void extremes(const double *values, ptrdiff_t count, double *least, double *greatest) {
    vdouble low = splat(INFINITY), high = -low;
    ptrdiff_t t = 0;
    for (; t + 2 * DOUBLES <= count; t += 2 * DOUBLES) {
        vdouble a = load(values + t), b = load(values + t + DOUBLES);
        low = smaller(a, smaller(b, low));
        high = larger(a, larger(b, high));
    }
    for (; t < count; t++) {
        low = smaller(splat(values[t]), low);
        high = larger(splat(values[t]), high);
    }
    *least = -highest(-low);
    *greatest = highest(high);
}

/* The greatest log_w + extra (extra may be NULL), or NaN if any log_w is NaN or too large. */
static double peak(const double *log_w, const double *extra, ptrdiff_t padded) {
    vdouble top[2] = {splat(-INFINITY), splat(-INFINITY)};
    vmask legal = less(splat(0), splat(1));
    for (ptrdiff_t t = 0; t < padded; t += 2 * DOUBLES)
        UNROLL for (int half = 0; half < 2; half++) {
            vdouble x = load(log_w + t + half * DOUBLES);
            legal &= less(x, splat(-CBMA_LOG_ZERO));
            top[half] = larger(extra ? x + load(extra + t + half * DOUBLES) : x, top[half]);
        }
    double best = highest(larger(top[0], top[1]));
    return !all_lanes(legal) ? NAN : best <= CBMA_LOG_ZERO ? -INFINITY : best;
}

INLINE void weigh_as(const cbma_draws *draws, int weighted, const double *log_w, double shift,
                     float *weights, double *moments, ptrdiff_t stride) {
    const double *extra = draws->log_root_weights;
    const float *basis = draws->basis;
    const ptrdiff_t padded = draws->padded;
    for (ptrdiff_t t = 0; t < padded; t += FLOATS) {
        vdouble low = load(log_w + t), high = load(log_w + t + DOUBLES);
        if (weighted) low += load(extra + t), high += load(extra + t + DOUBLES);
        store_floats(weights + t, to_floats(low - shift, high - shift) * (float)LOG2_E);
    }
    vdouble squares = {0}, spreads = {0}, firsts = {0};
    for (ptrdiff_t start = 0; start < padded; start += RUN * FLOATS) {
        vfloat square = {0}, spread = {0}, first = {0};
        for (ptrdiff_t t = start; t < fewer(padded, start + RUN * FLOATS); t += 2 * FLOATS) {
            vfloat pair[2] = {load_floats(weights + t), load_floats(weights + t + FLOATS)};
            exp2_abreast(pair, 2);
            UNROLL for (int j = 0; j < 2; j++) store_floats(weights + t + j * FLOATS, pair[j]);
            square += pair[0] * pair[0] + pair[1] * pair[1];
            if (weighted) {
                UNROLL for (int j = 0; j < 2; j++) pair[j] *= load_floats(basis + t + j * FLOATS);
                spread += pair[0] * pair[0] + pair[1] * pair[1];
            }
            first += pair[0] + pair[1];
        }
        squares += low_half(square) + high_half(square);
        spreads += low_half(spread) + high_half(spread);
        firsts += low_half(first) + high_half(first);
    }
    moments[CBMA_SHIFT * stride] = shift;
    moments[CBMA_SQUARE * stride] = total(squares);
    moments[CBMA_SPREAD * stride] = weighted ? total(spreads) : total(squares) / draws->count;
    moments[CBMA_FIRST * stride] = total(firsts) / (weighted ? 1 : draws->root_norm);
}

/* The float32 weights R and their moments, for one column whose finite peak is `shift`. */
static void weigh(const cbma_draws *draws, const double *log_w, double shift, float *weights,
                  double *moments, ptrdiff_t stride) {
    if (draws->weighted) weigh_as(draws, 1, log_w, shift, weights, moments, stride);
    else weigh_as(draws, 0, log_w, shift, weights, moments, stride);
}

/* Adds the projections on one group of directions to the moments that `weigh` began. */
static void project(const cbma_draws *draws, const float *weights, int first_direction,
                    double *moments, ptrdiff_t stride) {
    const ptrdiff_t padded = draws->padded;
    const float *rows = draws->basis + (1 + first_direction) * padded;
    vdouble totals[CBMA_DIRECTION_GROUP] = {0};
    for (ptrdiff_t start = 0; start < padded; start += RUN * FLOATS) {
        vfloat sums[CBMA_DIRECTION_GROUP] = {0};
        for (ptrdiff_t t = start; t < fewer(padded, start + RUN * FLOATS); t += FLOATS) {
            vfloat weight = load_floats(weights + t);
            UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
                sums[j] += weight * load_floats(rows + j * padded + t);
        }
        UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
            totals[j] += low_half(sums[j]) + high_half(sums[j]);
    }
    UNROLL for (int j = 0; j < CBMA_DIRECTION_GROUP; j++)
        moments[(CBMA_PROJECTION + first_direction + j) * stride] = total(totals[j]);
}

/* exp(log_w + extra - shift) in float64, in the code that ops.h describes. extra may be NULL. */
static void weigh_exactly(const double *log_w, const double *extra, ptrdiff_t padded, double shift,
                          double *out) {
    for (ptrdiff_t t = 0; t < padded; t += DOUBLES) {
        vdouble x = (extra ? load(log_w + t) + load(extra + t) : load(log_w + t)) - shift;
        vdouble weight = exp_within(x, CBMA_LEAST_PLAIN_LOG, 1);
        vmask deep = less(x, splat(CBMA_LEAST_PLAIN_LOG));
        if (lane_bits(deep)) {
            vdouble code = where(less(x, splat(-1e100)), splat(0), x * CBMA_LOG_ENCODING);
            weight = where(deep, code, weight);
        }
        store(out + t, weight);
    }
}

/* Each draw's log of the sum of exp(logit) over the classes. */
static void log_totals(const char *logits, ptrdiff_t draw_stride, ptrdiff_t class_stride,
                       int single, ptrdiff_t count, ptrdiff_t classes, double *totals) {
    enum { CLASSES = 16 };
    double held[CLASSES][DOUBLES] = {{0}};
    ptrdiff_t offsets[CLASSES];
    for (int j = 0; j < CLASSES; j++) offsets[j] = j * class_stride;
    for (ptrdiff_t t = 0; t < count; t += DOUBLES, logits += DOUBLES * draw_stride) {
        vdouble top = splat(CBMA_LOG_ZERO), sum = splat(0);
        for (ptrdiff_t first = 0; first < classes; first += CLASSES) {
            const int listed = fewer(CLASSES, classes - first);
            gather(logits + first * class_stride, draw_stride, offsets, single,
                   fewer(DOUBLES, count - t), listed, held[0], DOUBLES);
            vdouble before = top;
            for (int j = 0; j < listed; j++) top = larger(load(held[j]), top);
            if (first) sum *= exp_doubles(before - top);
            for (int j = 0; j < listed; j++) sum += exp_doubles(load(held[j]) - top);
        }
        store(totals + t, top + log_doubles(sum));
    }
}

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
