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

    const double SINGLE_ERROR "CBMA_SINGLE_ERROR"
    const double LOG_ENCODING "CBMA_LOG_ENCODING"

    ctypedef struct Draws "cbma_draws":
        Py_ssize_t count, padded, row_stride
        int directions, weighted
        double log_prob, root_norm, log_unit
        const double* log_root_weights
        const float* basis
        const double* table
        const double* row_log
        const double* row_stats
        const double* row_projections

    ctypedef struct Bound "cbma_bound":
        double first_low, first_high, rest

    ctypedef struct Register "cbma_register":
        double* values
        Py_ssize_t step

    ctypedef struct Curve "cbma_curve":
        float* values
        int operation
        double top, least_slope

    ctypedef struct Span "cbma_span":
        double z[2]
        double candidate[2]
        double common[2]
        double kind[3][2]

    ctypedef struct Models "cbma_models":
        int score, side, kinds, transforms
        Py_ssize_t rows, row_stride, models, stride, dimensions
        double power, tolerance
        const double* training
        const unsigned char* row_kinds
        const double* tail_terms
        const double* basis
        double* direction
        const double* cross
        const Py_ssize_t* cross_starts
        double* model
        float* model_floats
        double* pairs
        float* pair_floats
        unsigned char* paired
        double* scratch
        const Span* spans
        Py_ssize_t* heavy
        Py_ssize_t heavy_count
        double least_excess
        double new_score[2]
        bint fits_float32

    ctypedef struct Ops "cbma_ops":
        const char* name
        int lanes

        # sweep.h and moments.h
        void (*sweep)(
            const Draws* draws,
            const char* loglik,  # IN (T, columns), the columns contiguous
            Py_ssize_t draw_stride,  # in bytes
            int single,  # whether loglik is float32
            Py_ssize_t columns, int directions,
            float* running,  # scratch (1 + PROJECTION + directions, stride)
            double* moments,  # OUT (PROJECTION + directions, stride)
            Py_ssize_t stride) noexcept nogil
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
            Py_ssize_t padded) noexcept nogil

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
            Py_ssize_t stride) noexcept nogil

        # pairs.h, conjugate.h and closed_form.h
        void (*combine_rows)(
            const double* basis,  # IN (dimensions, row_stride)
            Py_ssize_t dimensions, Py_ssize_t row_stride,
            const double* directions,  # IN (count, dimensions)
            Py_ssize_t count,
            double* sums,  # OUT (count, row_stride)
        ) noexcept nogil
        void (*fit_rows)(
            const double* basis,  # IN (dimensions, row_stride)
            Py_ssize_t dimensions, Py_ssize_t row_stride,
            const double* lift,  # IN (dimensions, rank)
            const double* effects,  # IN (rank,)
            Py_ssize_t rank, Py_ssize_t count,
            double* fitted, double* leverages) noexcept nogil  # OUT (count,) each, padded
        double (*span_models)(Models* models, double negligible) noexcept nogil
        void (*bound_excess)(
            const Models* models,
            const Py_ssize_t* rows,  # IN (count,)
            Py_ssize_t count, int upper, int in_float32,
            double* excess) noexcept nogil  # OUT (count,)
        double (*student_mixture)(
            const double* tail_terms, double power,
            const double* weights, const double* coordinates,  # IN (count,) each, padded
            Py_ssize_t count) noexcept nogil
        Py_ssize_t (*solve_rows)(
            const Models* models, Py_ssize_t first, Py_ssize_t count,
            double* starts, double* stops) noexcept nogil  # OUT (count,) each, padded
        Py_ssize_t (*count_below)(
            const double* values,  # IN (count,), padded
            Py_ssize_t count, double limit) noexcept nogil
        Py_ssize_t (*take_between)(
            const double* values,  # IN (count,), padded
            Py_ssize_t count, double low, double high,
            double* taken) noexcept nogil  # OUT (up to count,)


cdef const Ops* current_ops() noexcept nogil
