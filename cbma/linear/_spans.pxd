from cbma._native.simd cimport Span
from cbma.linear._layout cimport FloorRecord, Transform


cdef struct Rule:
    FloorRecord floor
    const Transform* transforms
    int transform_count, score
    # Whether y = 0 divides the line, because a model transforms y or the floor is in force.
    bint has_floor
    double jacobian_power


cdef double untransform(const Transform* transform, double z) noexcept nogil
cdef double log_jacobian(const Transform* transform, double y) noexcept nogil
cdef void fill_spans(const Rule* rule, double left, double right, Span* spans) noexcept nogil
