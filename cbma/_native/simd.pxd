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
        GAUSSIAN "CBMA_GAUSSIAN"

    const double SINGLE_ERROR "CBMA_SINGLE_ERROR"
    const double LOG_ENCODING "CBMA_LOG_ENCODING"

    ctypedef struct Draws "cbma_draws":
        Py_ssize_t count, padded, row_stride
        int directions, weighted
        double log_prob, root_norm, scale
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

    ctypedef struct Gaussian "cbma_gaussian":
        float* values
        double top, least_inverse_width

    ctypedef struct Mixture "cbma_mixture":
        Py_ssize_t rows, row_stride, models, stride, dimensions
        double power, tolerance
        const double* basis
        const double* training
        double* direction
        double* model
        double* pairs
        float* rough_model
        float* rough_pairs
        char* paired
        Py_ssize_t* heavy
        Py_ssize_t heavy_count
        double slack, new_score
        bint can_be_rough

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

        # formula.h
        void (*run_formula)(
            const int* code,  # IN (instructions, INSTRUCTION_WIDTH)
            Py_ssize_t instructions,
            const Register* registers,  # their values are IN and OUT
            Py_ssize_t padded) noexcept nogil

        # gaussian.h
        void (*prepare_gaussian)(
            const Draws* draws,
            const double* centre, const double* inverse_width,  # IN (padded,) each
            const double* height,  # IN (padded,)
            double origin, double reach, int reshaped,
            Gaussian* gaussian) noexcept nogil  # OUT
        double (*weigh_gaussian)(
            const Draws* draws, const Gaussian* gaussian, double y,
            float* weights,  # OUT (padded,)
            double* moments,  # OUT (PROJECTION, stride), its first column
            Py_ssize_t stride) noexcept nogil

        # linear.h and closed_form.h
        double (*span_models)(Mixture* mixture, int unweighted, double negligible) noexcept nogil
        void (*bound_excess)(
            const Mixture* mixture,
            const Py_ssize_t* rows,  # IN (count,)
            Py_ssize_t count, int upper, int in_float32,
            double* excess) noexcept nogil  # OUT (count,)
        Py_ssize_t (*solve_rows)(
            const Mixture* mixture,
            double* starts, double* stops) noexcept nogil  # OUT (row_stride,) each


cdef const Ops* current_ops() noexcept nogil
