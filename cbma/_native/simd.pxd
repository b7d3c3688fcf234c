# vector/ops.h documents these types; the headers beside it document each routine.
cdef extern from "vector/ops.h" nogil:
    enum:
        PAD "CBMA_PAD"
        SHIFT "CBMA_SHIFT"
        SQUARE "CBMA_SQUARE"
        SPREAD "CBMA_SPREAD"
        FIRST "CBMA_FIRST"
        PROJECTION "CBMA_PROJECTION"
        DIRECTION_GROUP "CBMA_DIRECTION_GROUP"
        MOST_DIRECTIONS "CBMA_MOST_DIRECTIONS"
        ROW_MEAN "CBMA_ROW_MEAN"
        ROW_REST "CBMA_ROW_REST"
        ROW_LEAST "CBMA_ROW_LEAST"
        ROW_SCALE "CBMA_ROW_SCALE"
        ROW_STATS "CBMA_ROW_STATS"
        OPERATION "CBMA_OPERATION"
        OPERANDS "CBMA_OPERANDS"
        INSTRUCTION_WIDTH "CBMA_INSTRUCTION_WIDTH"
        PANEL_STEP "CBMA_PANEL_STEP"
        CURVE_ROWS "CBMA_CURVE_ROWS"
        LOG_GAUSSIAN "cbma_op_log_gaussian"
        AFFINE "cbma_op_affine"
        BINARY_LOGIT "CBMA_BINARY_LOGIT"
        BINARY_PROBABILITY "CBMA_BINARY_PROBABILITY"
        CLASS_LOGITS "CBMA_CLASS_LOGITS"
        CLASS_PROBABILITIES "CBMA_CLASS_PROBABILITIES"
        CUTPOINTS "CBMA_CUTPOINTS"
        MOST_SWEPT_CLASSES "CBMA_MOST_SWEPT_CLASSES"
        CLASS_SCRATCH "CBMA_CLASS_SCRATCH"
        PIVOTS "CBMA_PIVOTS"
        TILE_DRAWS "CBMA_TILE_DRAWS"
        STRIP "CBMA_STRIP_ROWS"
        CANDIDATES "CBMA_CANDIDATES"
        LOG_STUDENT "cbma_op_log_student"

    const double SINGLE_ERROR "CBMA_SINGLE_ERROR"
    const double LOG_ENCODING "CBMA_LOG_ENCODING"

    ctypedef struct Draws "cbma_draws":
        Py_ssize_t count, padded, row_stride
        int directions, weighted
        double log_prob, root_norm, log_unit, redundancy
        const double* log_root_weights
        const float* basis
        const double* table
        const double* row_log
        const double* row_stats
        const double* row_projections

    ctypedef struct Strided "cbma_strided":
        const char* data
        Py_ssize_t draw, row, point
        bint single

    ctypedef struct Classes "cbma_classes":
        int form
        Py_ssize_t classes
        Strided arrays[4]

    ctypedef struct Bound "cbma_bound":
        double first_low, first_high, rest

    ctypedef struct Register "cbma_register":
        double* values
        Py_ssize_t step

    ctypedef struct Curve "cbma_curve":
        float* values
        int operation
        double top, least_slope

    ctypedef struct Spread "cbma_spread":
        double[STRIP] origin, sum, squares, low, high

    ctypedef struct TileCurve "cbma_tile_curve":
        float[TILE_DRAWS] slopes, heights, powers
        double unit, top
        bint is_student

    ctypedef struct Span "cbma_span":
        double z[2]
        double candidate[2]
        double common[2]
        double kind[4][2]

    ctypedef struct TransformModels "cbma_transform_models":
        double log_usual
        double origins[2]
        double gentlest

    ctypedef struct Node "cbma_node":
        double weight
        Py_ssize_t first, size, left, right, summary, kind

    ctypedef struct Smoother "cbma_smoother":
        const double* basis
        const float* float_basis
        const double* gains
        const double* coordinates
        Py_ssize_t dimensions
        double unit
        float* direction
        const float* shifts

    ctypedef struct Slot "cbma_slot":
        Py_ssize_t owner

    ctypedef struct Pool "cbma_pool":
        Py_ssize_t* slots
        Slot* held
        Py_ssize_t used, capacity
        double* crosses
        float* shifts
        char* flags
        float* floats
        float* t_terms
        double* doubles

    ctypedef struct Fit "cbma_fit":
        int kinds, transforms
        Py_ssize_t rows, row_stride, stride, dimensions
        double power, tolerance
        const double* training
        const double* tail_terms
        const Py_ssize_t* transform_of
        const double* basis
        const Smoother* smoothers
        const Py_ssize_t* smoother_of
        const Py_ssize_t* smoothers_until
        Py_ssize_t smoother_count
        float shift_error

    ctypedef struct Tree "cbma_tree":
        const Node* nodes
        const Py_ssize_t* order
        Py_ssize_t node_count, summaries
        const float* node_planes
        const double* remainders
        const double* late_remainders
        Py_ssize_t early_tiles
        unsigned char* filled
        void (*fill)(void* worker, Py_ssize_t block) noexcept nogil
        void* worker

    ctypedef struct NewRow "cbma_new_row":
        Py_ssize_t models, directed
        double* direction
        double log_peak_unit
        TransformModels* by_transform
        Pool* pool

    ctypedef struct Interval "cbma_interval":
        Span* spans
        double new_score[2]
        Py_ssize_t* heavy
        double least_excess
        bint is_thorough

    ctypedef struct Models "cbma_models"

    ctypedef struct Score "cbma_score":
        const char* name
        bint in_sample, by_tails
        double (*normalise)(Models* models, double top) noexcept nogil
        double (*span)(Models* models, double negligible) noexcept nogil
        void (*bound)(Models*, const Py_ssize_t*, Py_ssize_t, int, double*) noexcept nogil
        void (*measure)(Models*, const Py_ssize_t*, Py_ssize_t, double*) noexcept nogil
        double (*span_far)(Models* models, int above) noexcept nogil
        void (*bound_far)(Models*, const Py_ssize_t*, Py_ssize_t, int, double*) noexcept nogil

    ctypedef struct Models "cbma_models":
        const Score* score
        int side
        Fit fit
        Tree tree
        NewRow row
        Interval interval
        double* model
        float* model_floats
        double* scratch

    ctypedef struct Ops "cbma_ops":
        const char* name
        int lanes

        # sweep.h, classes.h and moments.h
        void (*sweep)(
            const Draws* draws,
            const char* loglik,  # IN (T, columns), the columns contiguous
            Py_ssize_t draw_stride,  # in bytes
            int single,  # whether loglik is float32
            Py_ssize_t columns, int directions,
            float* running,  # scratch (1 + PROJECTION + directions, stride)
            double* moments,  # OUT (PROJECTION + directions, stride)
            Py_ssize_t stride) noexcept nogil
        void (*sweep_classes)(
            const Draws* draws, const Classes* family,
            Py_ssize_t first_row, Py_ssize_t rows, int directions,
            float* running,  # scratch (classes, 1 + PROJECTION + directions, stride)
            double* moments,  # OUT (classes, PROJECTION + directions, stride)
            Py_ssize_t stride,
        ) noexcept nogil
        void (*gather)(
            const char* data,  # IN (count, any)
            Py_ssize_t draw_stride,  # in bytes
            const Py_ssize_t* offsets,  # IN (columns,) in bytes
            int single, Py_ssize_t count, int columns,
            double* out,  # OUT (columns, out_stride)
            Py_ssize_t out_stride) noexcept nogil
        void (*extremes)(
            const double* values,  # IN (count,)
            Py_ssize_t count,
            double* least, double* greatest) noexcept nogil  # OUT, one value each
        double (*peak)(
            const double* log_w,  # IN (padded,)
            const double* extra,  # IN (padded,), or NULL
            Py_ssize_t padded) noexcept nogil
        void (*weigh)(
            const Draws* draws,
            const double* log_w,  # IN (padded,)
            double shift,
            float* weights,  # OUT (padded,)
            double* moments,  # OUT (PROJECTION, stride), its first column
            Py_ssize_t stride) noexcept nogil
        void (*project)(
            const Draws* draws,
            const float* weights,  # IN (padded,)
            int first_direction,
            double* moments,  # OUT (PROJECTION + directions, stride), its first column
            Py_ssize_t stride) noexcept nogil
        void (*weigh_exactly)(
            const double* log_w,  # IN (padded,)
            const double* extra,  # IN (padded,), or NULL
            Py_ssize_t padded, double shift,
            double* weights) noexcept nogil  # OUT (padded,)

        void (*log_totals)(
            const char* logits,  # IN (count, classes)
            Py_ssize_t draw_stride, Py_ssize_t class_stride,  # in bytes
            int single, Py_ssize_t count, Py_ssize_t classes,
            double* totals) noexcept nogil  # OUT (count,), padded

        # products.h
        void (*bound_rows)(
            const Draws* draws, const Bound* bounds,  # IN (models,) each
            int models, Py_ssize_t start, Py_ssize_t count,
            double* low, double* high) noexcept nogil  # OUT (count + PAD,) each
        Py_ssize_t (*classify)(
            const double* low, const double* high,  # IN (count + PAD,) each
            Py_ssize_t count, double target_low, double target_high,
            Py_ssize_t* open_rows,  # OUT (count,), the first open_count of them
            Py_ssize_t* open_count) noexcept nogil
        double (*dot)(
            const double* a, const double* b,  # IN (padded,) each
            Py_ssize_t padded) noexcept nogil
        double (*dot_floats)(
            const float* a, const double* b,  # IN (padded,) each
            Py_ssize_t padded) noexcept nogil
        void (*weighted_sums)(
            const double* a, const double* b, const double* c,  # IN (padded,) each
            Py_ssize_t padded,
            double* sums) noexcept nogil  # OUT (2,)
        void (*add_products)(
            const double* weights,  # IN (columns, weight_stride)
            Py_ssize_t weight_stride,
            const double* column_scale,  # IN (columns,), padded to PANEL_STEP
            int columns,
            const double* table,  # IN (rows, table_stride)
            Py_ssize_t table_stride,
            const double* row_scale,  # IN (rows,)
            Py_ssize_t rows, Py_ssize_t length,
            double* packed,  # scratch (length, columns padded to PANEL_STEP)
            double* scores,  # IN and OUT (rows, score_stride)
            Py_ssize_t score_stride) noexcept nogil

        # bytecode.h
        void (*run_bytecode)(
            const int* code,  # IN (instructions, INSTRUCTION_WIDTH)
            Py_ssize_t instructions,
            const Register* registers,  # their values are IN and OUT
            Py_ssize_t padded, bint in_tile) noexcept nogil

        # panel.h
        const char* (*load_tile)(
            const Strided*, const Py_ssize_t*, const Py_ssize_t*, bint, double*) noexcept nogil
        void (*load_column)(const double*, const double*, double, float*) noexcept nogil
        void (*add_spread)(Register, Py_ssize_t, bint, Spread*) noexcept nogil
        void (*curve_powers)(
            const TileCurve*, const double*, const double*, const double*, float*) noexcept nogil
        void (*log_powers)(const double*, const float*, const double*, float*) noexcept nogil
        void (*add_tile)(
            float*, const float*, bint, const float*, Py_ssize_t, const char*, Py_ssize_t, float*,
            float*) noexcept nogil

        # curves.h
        void (*prepare_curve)(
            const Draws* draws,
            const int* instruction,  # IN (INSTRUCTION_WIDTH,)
            const Register* registers,
            double origin, double reach, int reshaped,
            Curve* curve) noexcept nogil  # OUT
        double (*weigh_curve)(
            const Draws* draws, const Curve* curve, double x,
            float* weights,  # OUT (padded,)
            double* moments,  # OUT (PROJECTION, stride), its first column
            Py_ssize_t stride,
            double* log_peak) noexcept nogil  # OUT, a bound on the greatest log weight

        # exact/
        const Score** scores
        double (*add_models)(Models* models, Py_ssize_t first, Py_ssize_t stop) noexcept nogil
        void (*summarise_tile)(
            const Models* models, Py_ssize_t tile,
            const double* signs,  # IN (rows,)
            float* node_planes) noexcept nogil  # OUT
        double (*node_spread)(const Models* models, Py_ssize_t node) noexcept nogil
        void (*empty_pool)(Pool* pool) noexcept nogil
        void (*fit_rows)(
            const double* basis,  # IN (dimensions, row_stride)
            Py_ssize_t dimensions, Py_ssize_t row_stride,
            const double* lift,  # IN (dimensions, rank)
            const double* effects,  # IN (rank,)
            Py_ssize_t rank, Py_ssize_t count,
            double* fitted, double* leverages) noexcept nogil  # OUT (count,) each, padded
        double (*student_mixture)(
            const double* tail_terms, double power,
            const double* weights, const double* coordinates,  # IN (count,) each, padded
            Py_ssize_t count) noexcept nogil
        double (*sum_rivals)(
            const double* residuals, const double* means,  # IN (classes,) each
            Py_ssize_t classes, Py_ssize_t own, Py_ssize_t label,
            double shared, double unit, double shift, double power,
            double log_weight) noexcept nogil
        double (*solve_rows)(
            const Models* models, Py_ssize_t first, Py_ssize_t count,
            const double* weights,  # IN (count,), or NULL for ones
            double* starts, double* stops) noexcept nogil  # OUT (count,) each, padded
        void (*weight_below)(
            const double* values, const double* weights,  # IN (count,), padded; the same, or NULL
            Py_ssize_t count, const double* limits,  # IN (PIVOTS,)
            double* sums) noexcept nogil  # OUT (PIVOTS,)
        Py_ssize_t (*take_between)(
            const double* values, const double* weights,  # IN (count,), padded; the same, or NULL
            Py_ssize_t count, double low, double high,
            double* taken, double* taken_weights) noexcept nogil  # OUT (up to count + 1,) each
        double (*select_among_few)(
            const double* values, const double* weights,  # IN (count,), padded; the same, or NULL
            Py_ssize_t count, double needed) noexcept nogil


cdef const Ops* current_ops() noexcept nogil
