# A candidate is accepted where its margin is at least zero.
cdef struct Probe:
    double y, margin


cdef struct Bracket:
    Probe left, right
    # The last three probes, newest first, of which `known` are filled.
    Probe[3] recent
    int known, slow_steps
    double step, halved_at


cdef Bracket open_bracket(Probe left, Probe right, double step) noexcept nogil
cdef bint propose(Bracket* bracket, double* y) noexcept nogil
cdef void tighten(Bracket* bracket, Probe probe) noexcept nogil
cdef double power_of_two_below(double value) noexcept nogil
