"""The distribution function and quantiles of a mixture of transformed Student-t laws."""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, isnan
from libc.string cimport memset

from cbma._exact_engine.layout cimport LINEAR_PAD, ResponseRecord
from cbma._exact_engine.rows cimport transformed, untransform
from cbma._native.numerics cimport (
    Bracket,
    Probe,
    open_bracket,
    power_of_two_below,
    propose,
    tighten,
)
from cbma._native.team cimport Worker, run_team

cdef double TOLERANCE = 1e-13
cdef double GREATEST = 1e300
cdef double BELOW_ZERO = -1e-300
cdef Py_ssize_t ROWS_A_TASK = 32


cdef class MixtureWorker(Worker):
    cdef const ResponseRecord[::1] responses
    cdef const Py_ssize_t[::1] starts, rows
    cdef const double[::1] tail_terms, probs
    cdef const double[:, :] centres, scales, asked
    cdef double[:, ::1] answers
    cdef double power
    cdef bint inverts
    # The likeliest model, and its response.
    cdef Py_ssize_t leader, leading_response, padded
    # Over the models, padded: their probabilities, and the current row's values.
    cdef double* weights
    cdef double* origins
    cdef double* slopes
    cdef double* coordinates

    def __init__(self, mixture, rows, asked, answers, inverts):
        self.responses, self.starts, self.probs = mixture.responses, mixture.starts, mixture.probs
        self.centres, self.scales, self.power = mixture.centres, mixture.scales, mixture.df / 2
        self.tail_terms, self.rows = mixture.tail_terms, rows
        self.asked, self.answers, self.inverts = asked, answers, inverts
        self.leader = mixture.probs.argmax()
        self.leading_response = mixture.starts.searchsorted(self.leader, "right") - 1
        self.padded = (len(self.probs) + LINEAR_PAD - 1) // LINEAR_PAD * LINEAR_PAD
        self.weights = self.doubles(4 * self.padded)
        memset(self.weights, 0, 4 * self.padded * sizeof(double))
        self.origins, self.slopes = self.weights + self.padded, self.weights + 2 * self.padded
        self.coordinates = self.weights + 3 * self.padded
        for k in range(len(self.probs)):
            self.weights[<Py_ssize_t>k] = self.probs[k]

    cdef double below(self, double y) noexcept nogil:
        cdef Py_ssize_t response, k
        cdef double z
        for response in range(self.responses.shape[0]):
            z = transformed(&self.responses[response], y)
            for k in range(self.starts[response], self.starts[response + 1]):
                self.coordinates[k] = (z - self.origins[k]) * self.slopes[k]
        return self.ops.student_mixture(
            &self.tail_terms[0], self.power, self.weights, self.coordinates, self.probs.shape[0]
        )

    cdef inline Probe probe(self, double y, double level) noexcept nogil:
        return Probe(y, self.below(y) - level)

    cdef double leading_outcome(self, double s) noexcept nogil:
        """The likeliest model's y at this coordinate, or the nearer end of its range."""
        cdef const ResponseRecord* response = &self.responses[self.leading_response]
        cdef double z = self.origins[self.leader] + s / self.slopes[self.leader]
        cdef double y = untransform(response, z)
        if isnan(y):
            return 0 if response.power > 0 else GREATEST
        return max(min(y, GREATEST), -GREATEST)

    cdef double quantile(self, double level) noexcept nogil:
        """The least y that has this much probability at or below it."""
        cdef double unit = (2 * self.power) ** -0.5, s = 3 * (level - 0.5) * unit
        cdef Probe far, near = self.probe(self.leading_outcome(s), level)
        cdef double y, step = self.leading_outcome(s + 0.2 * unit) - near.y
        if not step > 0:
            step = 1e-3 * (fabs(near.y) or self.responses[self.leading_response].unit)
        step = copysign(step, 1 if near.margin < 0 else -1)
        while True:
            far = self.probe(max(min(near.y + step, GREATEST), -GREATEST), level)
            if (far.margin >= 0) != (near.margin >= 0):
                break
            if fabs(far.y) >= GREATEST:
                # A negative Box-Cox power leaves some probability at infinity.
                return copysign(INFINITY, far.y)
            near, step = far, 4 * step
        if step < 0:
            near, far = far, near
        # A positive power leaves some at zero, where a root finder would never settle.
        if near.y < 0 <= far.y:
            if self.below(BELOW_ZERO) < level <= self.below(0):
                return 0
        cdef Bracket bracket = open_bracket(near, far, 0)
        while True:
            # The tolerance follows the bracket, which may have started far wider than the root.
            step = min(far.y - near.y, max(fabs(bracket.left.y), fabs(bracket.right.y)))
            bracket.step = max(power_of_two_below(TOLERANCE * step), 1e-300)
            if not propose(&bracket, &y):
                return bracket.right.y
            tighten(&bracket, self.probe(y, level))

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t place, k, j, first = task * ROWS_A_TASK
        cdef double unit = (2 * self.power) ** -0.5
        for place in range(first, min(first + ROWS_A_TASK, self.rows.shape[0])):
            for k in range(self.probs.shape[0]):
                self.origins[k] = self.centres[k, self.rows[place]]
                self.slopes[k] = unit / self.scales[k, self.rows[place]]
            for j in range(self.asked.shape[1]):
                if self.inverts:
                    self.answers[place, j] = self.quantile(self.asked[place, j])
                else:
                    self.answers[place, j] = self.below(self.asked[place, j])


def evaluate_mixture(mixture, rows, asked, bint inverts, int n_threads):
    """Each row's distribution function at some y, or with `inverts` its quantiles at some levels.

    Parameters
    ----------
    mixture : StudentMixture, IN
    rows : intp (r,), IN
        Which of its rows.
    asked : float64 (r, G), IN

    Returns
    -------
    float64 (r, G)
    """
    answers = np.empty(asked.shape)
    cdef Py_ssize_t tasks = (len(rows) + ROWS_A_TASK - 1) // ROWS_A_TASK
    team = range(max(1, min(n_threads, tasks)))
    run_team([MixtureWorker(mixture, rows, asked, answers, inverts) for _ in team], tasks)
    return answers
