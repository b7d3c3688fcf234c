from cbma._native.simd cimport Span
from cbma._exact_engine.layout cimport FloorRecord, ResponseRecord


cdef struct Rule:
    FloorRecord floor
    const ResponseRecord* transforms
    int transform_count
    bint in_sample, by_tails
    # Whether y = 0 divides the line, because a model transforms y or the floor is in force.
    bint has_floor
    double jacobian_power
    # The unit of y, which all but the plain transform share; zero where there are no others.
    double unit
    # The least Box-Cox power of any model that the training rows allow.
    double least_power


cdef double transformed(const ResponseRecord* transform, double y) noexcept nogil
cdef double untransform(const ResponseRecord* transform, double z) noexcept nogil
cdef void fill_spans(const Rule* rule, double left, double right, Span* spans) noexcept nogil
