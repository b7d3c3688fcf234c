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
        PANEL_STEP "CBMA_PANEL_STEP"
        BELL "CBMA_BELL"

    const double SINGLE_ERROR "CBMA_SINGLE_ERROR"
    const double DEEP_CODE "CBMA_DEEP_CODE"

    ctypedef struct Draws "cbma_draws":
        Py_ssize_t count, padded, row_stride
        int directions, weighted
        double log_prob, root_norm, scale
        const double* half_log
        const float* basis
        const double* table
        const double* row_log
        const double* summary
        const double* detail

    ctypedef struct Bound "cbma_bound":
        double first_low, first_high, rest

    ctypedef struct Register "cbma_register":
        double* values
        Py_ssize_t step

    ctypedef struct Bell "cbma_bell":
        float* values
        double top, bluntest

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
        void (*sweep)(
            const Draws*, const char*, Py_ssize_t, int, Py_ssize_t, int, float*, double*, Py_ssize_t
        ) noexcept nogil
        void (*gather)(
            const char*, Py_ssize_t, const Py_ssize_t*, int, Py_ssize_t, int, double*, Py_ssize_t
        ) noexcept nogil
        void (*extremes)(const double*, Py_ssize_t, double*, double*) noexcept nogil
        double (*peak)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*weigh)(
            const Draws*, const double*, double, float*, double*, Py_ssize_t
        ) noexcept nogil
        void (*project)(const Draws*, const float*, int, double*, Py_ssize_t) noexcept nogil
        void (*weigh_exactly)(
            const double*, const double*, Py_ssize_t, double, double*
        ) noexcept nogil
        void (*bound_rows)(
            const Draws*, const Bound*, int, Py_ssize_t, Py_ssize_t, double*, double*
        ) noexcept nogil
        Py_ssize_t (*classify)(
            const double*, const double*, Py_ssize_t, double, double, Py_ssize_t*, Py_ssize_t*
        ) noexcept nogil
        double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*add_products)(
            const double*, Py_ssize_t, const double*, int, const double*, Py_ssize_t,
            const double*, Py_ssize_t, Py_ssize_t, double*, double*, Py_ssize_t
        ) noexcept nogil
        void (*run_formula)(const int*, Py_ssize_t, const Register*, Py_ssize_t) noexcept nogil
        double (*dot_floats)(const float*, const double*, Py_ssize_t) noexcept nogil
        void (*prepare_bell)(
            const Draws*, const double*, const double*, const double*, double, double, int, Bell*
        ) noexcept nogil
        double (*weigh_bell)(
            const Draws*, const Bell*, double, float*, double*, Py_ssize_t
        ) noexcept nogil
        double (*span_models)(Mixture*, int, double) noexcept nogil
        void (*bound_excess)(
            const Mixture*, const Py_ssize_t*, Py_ssize_t, int, int, double*
        ) noexcept nogil
        Py_ssize_t (*solve_rows)(const Mixture*, double*, double*) noexcept nogil


cdef const Ops* current_ops() noexcept nogil
