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

        const Score** scores
        void (*sweep)(
            const Draws*, const char*, Py_ssize_t, int, Py_ssize_t, int, float*, double*,
            Py_ssize_t) noexcept nogil
        void (*sweep_classes)(
            const Draws*, const Classes*, Py_ssize_t, Py_ssize_t, int, float*, double*,
            Py_ssize_t) noexcept nogil
        void (*gather)(
            const char*, Py_ssize_t, const Py_ssize_t*, int, Py_ssize_t, int, double*,
            Py_ssize_t) noexcept nogil
        void (*extremes)(const double*, Py_ssize_t, double*, double*) noexcept nogil
        double (*peak)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*weigh)(
            const Draws*, const double*, double, float*, double*, Py_ssize_t) noexcept nogil
        void (*project)(const Draws*, const float*, int, double*, Py_ssize_t) noexcept nogil
        void (*weigh_exactly)(
            const double*, const double*, Py_ssize_t, double, double*) noexcept nogil
        void (*log_totals)(
            const char*, Py_ssize_t, Py_ssize_t, int, Py_ssize_t, Py_ssize_t,
            double*) noexcept nogil
        void (*bound_rows)(
            const Draws*, const Bound*, int, Py_ssize_t, Py_ssize_t, double*,
            double*) noexcept nogil
        Py_ssize_t (*classify)(
            const double*, const double*, Py_ssize_t, double, double, Py_ssize_t*,
            Py_ssize_t*) noexcept nogil
        double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
        double (*dot_floats)(const float*, const double*, Py_ssize_t) noexcept nogil
        void (*weighted_sums)(
            const double*, const double*, const double*, Py_ssize_t, double*) noexcept nogil
        void (*add_products)(
            const double*, Py_ssize_t, const double*, int, const double*, Py_ssize_t, const double*,
            Py_ssize_t, Py_ssize_t, double*, double*, Py_ssize_t) noexcept nogil
        void (*run_bytecode)(
            const int*, Py_ssize_t, const Register*, Py_ssize_t, bint) noexcept nogil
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
        double (*add_models)(Models*, Py_ssize_t, Py_ssize_t) noexcept nogil
        void (*summarise_tile)(const Models*, Py_ssize_t, const double*, float*) noexcept nogil
        double (*node_spread)(const Models*, Py_ssize_t) noexcept nogil
        void (*empty_pool)(Pool*) noexcept nogil
        void (*fit_rows)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, const double*, Py_ssize_t,
            Py_ssize_t, double*, double*) noexcept nogil
        double (*student_mixture)(
            const double*, double, const double*, const double*, Py_ssize_t) noexcept nogil
        double (*sum_rivals)(
            const double*, const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, double, double,
            double, double, double) noexcept nogil
        double (*solve_rows)(
            const Models*, Py_ssize_t, Py_ssize_t, const double*, double*, double*) noexcept nogil
        void (*weight_below)(
            const double*, const double*, Py_ssize_t, const double*, double*) noexcept nogil
        Py_ssize_t (*take_between)(
            const double*, const double*, Py_ssize_t, double, double, double*,
            double*) noexcept nogil
        double (*select_among_few)(const double*, const double*, Py_ssize_t, double) noexcept nogil


cdef const Ops* current_ops() noexcept nogil
