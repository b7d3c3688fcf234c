from cbma._native.piece_list cimport PieceList
from cbma._native.simd cimport Mixture
from cbma._native.team cimport Worker


cdef extern from "vector/linear_types.h":
    enum:
        LINEAR_PAD "CBMA_LINEAR_PAD"
        TILE "CBMA_TILE"
        TRAINING_PLANES "CBMA_TRAINING_PLANES"
        PAIR_PLANES "CBMA_PAIR_PLANES"
        GAIN "CBMA_GAIN"
        MEAN_GAIN "CBMA_MEAN_GAIN"
        OFFSET "CBMA_OFFSET"
        MEAN_OFFSET "CBMA_MEAN_OFFSET"
        MEAN_LEVERAGE "CBMA_MEAN_LEVERAGE"
        A_UNIT "CBMA_A_UNIT"
        B_UNIT "CBMA_B_UNIT"
        ORIGIN "CBMA_ORIGIN"
        SLOPE "CBMA_SLOPE"
        NEW_B2 "CBMA_NEW_B2"
        NEW_LOG_AMPLITUDE "CBMA_NEW_LOG_AMPLITUDE"
        LOG_WEIGHT "CBMA_LOG_WEIGHT"
        WEIGHT_POWER "CBMA_WEIGHT_POWER"
        Z_LEFT "CBMA_Z_LEFT"
        JACOBIAN_LEFT "CBMA_JACOBIAN_LEFT"
        MODEL_ROWS "CBMA_MODEL_ROWS"
    Py_ssize_t place_of "CBMA_PLACE"(int, Py_ssize_t, Py_ssize_t, Py_ssize_t) nogil


# cbma/linear/_packing.py fills these two and documents their fields.
cdef struct ModelRecord:
    double shrinkage, inverse_total, mean, squares, log_weight, log_rank_penalty, log_amplitude
    double probability, jacobian_power
    Py_ssize_t rank, width, column_start, value_start, transform, variance, ridge


cdef struct Transform:
    double power, unit, factor, offset


cdef double untransform(const Transform* transform, double z) noexcept nogil


cdef class RowWorker(Worker):
    cdef Mixture mixture
    cdef object keep_alive
    cdef const ModelRecord[::1] models
    cdef const Transform[::1] transforms
    cdef const Py_ssize_t[::1] columns
    cdef const double[::1] values
    cdef const double[:, ::1] features, whitening
    cdef double* solved
    cdef double* transformed
    cdef Py_ssize_t rows_a_task, row

    cdef double* of_models(self, int table_row) noexcept nogil
    cdef void add_row(self, Py_ssize_t row) noexcept nogil
    cdef void update_model(self, Py_ssize_t k) noexcept nogil
    cdef double span(self, double left, double right) noexcept nogil
    cdef void answer(self) noexcept nogil


cdef class SetWorker(RowWorker):
    cdef PieceList found
    cdef Py_ssize_t rank_threshold
