from cbma._native.simd cimport Models
from cbma._exact_engine.layout cimport ModelRecord
from cbma._exact_engine.spans cimport Rule


# Where a set is likely to lie: about `centre`, from the first of `ends` to the second.
cdef struct Guess:
    double centre, scale
    double ends[2]


cdef Guess guess_set(
    const Models* models, const ModelRecord* records, const Rule* rule, double level
) noexcept nogil
