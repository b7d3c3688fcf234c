"""Ranks the labels of new rows, under the models of classes in ``PackedClasses``.

A training row counts where its rival labels have at least the evidence that the candidate's do. Its
sum over the models is taken heaviest first, and stops once that is reached or is out of reach.
"""

import numpy as np

from libc.math cimport exp, log
from libc.string cimport memset

from cbma._native.team cimport Worker, run_team

# Evidences this close, in logs, are tied.
cdef double TIE_TOLERANCE = 1e-7
cdef Py_ssize_t ROWS_A_TASK = 4


# One model. A new row's effect on training row i is basis[i] . direction.
cdef struct Model:
    const double* basis
    const double* gains
    const double* coordinates
    double* direction
    Py_ssize_t width, rank
    # For the current new row: whether `direction` is set, the log weight with its variance, and
    # the sum of the squared means.
    bint directed
    double log_weight, mean_square


cdef class LabelWorker(Worker):
    cdef object keep_alive
    cdef Model* models
    cdef double power
    cdef const Py_ssize_t[::1] group_starts, own_labels, weights_before
    cdef const double[::1] log_weights, squares
    cdef const double[:, ::1] complements, log_remainders, variances, log_rivals
    cdef const double[:, :, ::1] residuals, means
    cdef const Py_ssize_t[:, :] labels, groups, needed
    cdef Py_ssize_t[:, ::1] ranks
    # The current new row, its (n, K) effects, and how many of those each training row has.
    cdef Py_ssize_t row
    cdef double* effects
    cdef Py_ssize_t* known

    def __init__(self, packed, new, asked, weights_before, ranks):
        cdef const double[:, ::1] basis, gains, along
        cdef Py_ssize_t k, count = len(packed.squares)
        coordinates, self.means, self.variances, self.log_rivals = new
        self.labels, self.groups, self.needed = asked
        self.keep_alive, self.power, self.ranks = (packed, coordinates), packed.power, ranks
        self.group_starts, self.own_labels = packed.group_starts, packed.labels
        self.log_weights, self.squares = packed.log_weights, packed.squares
        self.residuals, self.complements = packed.residuals, packed.complements
        self.log_remainders, self.weights_before = packed.log_remainders, weights_before
        self.effects = self.doubles(len(packed.rows) * count)
        self.known = <Py_ssize_t*>self.take(len(packed.rows) * sizeof(Py_ssize_t))
        self.models = <Model*>self.take(count * sizeof(Model))
        for k, (owner, signal) in enumerate(packed.places):
            basis, gains = packed.smoothers[owner].basis, packed.smoothers[owner].gains
            along = coordinates[owner]
            self.models[k] = Model(
                &basis[0, 0], &gains[<Py_ssize_t>signal, 0], &along[0, 0],
                self.doubles(basis.shape[1]), basis.shape[1], along.shape[1], False, 0, 0,
            )
            memset(self.models[k].direction, 0, basis.shape[1] * sizeof(double))

    cdef void direct(self, Py_ssize_t k) noexcept nogil:
        cdef Model* model = &self.models[k]
        cdef const double* coordinates = model.coordinates + self.row * model.rank
        cdef Py_ssize_t j
        model.direction[0] = model.gains[0]
        for j in range(model.rank):
            model.direction[1 + j] = model.gains[1 + j] * coordinates[j]
        model.log_weight = self.log_weights[k]
        model.log_weight -= (self.means.shape[2] - 1) / 2.0 * log(self.variances[self.row, k])
        model.mean_square = 0
        for j in range(self.means.shape[2]):
            model.mean_square += self.means[self.row, k, j] * self.means[self.row, k, j]
        model.directed = True

    cdef double effect(self, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
        """Of the new row on training row i. Models must be asked for in order."""
        cdef Model* model = &self.models[k]
        cdef double* effects = self.effects + i * self.squares.shape[0]
        if k == self.known[i]:
            if not model.directed:
                self.direct(k)
            effects[k] = self.ops.dot(model.basis + i * model.width, model.direction, model.width)
            self.known[i] += 1
        return effects[k]

    cdef double rivals(
        self, Py_ssize_t i, Py_ssize_t k, Py_ssize_t label, double unit
    ) noexcept nogil:
        """Model k's evidence for row i's rival labels, over exp(`unit`), where the new row has
        this label."""
        cdef const double* mean = &self.means[self.row, k, 0]
        cdef const double* residual = &self.residuals[i, k, 0]
        cdef Py_ssize_t own = self.own_labels[i]
        cdef double b = self.effect(i, k), variance = self.variances[self.row, k]
        cdef double shared = (self.models[k].mean_square + 1 - 2 * mean[label]) / variance
        shared += 2 * (self.complements[i, k] + b * b / variance)
        b /= variance
        shared -= 2 * (residual[own] - b * ((own == label) - mean[own]))
        return self.ops.sum_rivals(
            residual, mean, self.means.shape[2], own, label, shared / self.squares[k],
            2 / self.squares[k], b, self.power, self.models[k].log_weight - unit,
        )

    cdef bint counts(self, Py_ssize_t i, Py_ssize_t label, double target) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(self.squares.shape[0]):
            if (self.log_remainders[i, k] < target
                    and total + exp(self.log_remainders[i, k] - target) < 1):
                return False
            total += self.rivals(i, k, label, target)
            if total >= 1:
                return True
        return False

    cdef Py_ssize_t rank(self, Py_ssize_t point) noexcept nogil:
        cdef Py_ssize_t label = self.labels[self.row, point], group = self.groups[self.row, point]
        cdef Py_ssize_t needed = self.needed[self.row, point], counted = 0
        cdef Py_ssize_t i, weight, first = self.group_starts[group], stop = first
        cdef double target = self.log_rivals[self.row, label] - TIE_TOLERANCE
        while stop < self.group_starts[group + 1] and self.log_remainders[stop, 0] >= target:
            stop += 1
        for i in range(first, stop):
            if needed >= 0 and not (
                counted < needed <= counted + self.weights_before[stop] - self.weights_before[i]
            ):
                break
            weight = self.weights_before[i + 1] - self.weights_before[i]
            if weight and self.counts(i, label, target):
                counted += weight
        return 1 + counted

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t row, k, point
        for row in range(task * ROWS_A_TASK, min((task + 1) * ROWS_A_TASK, self.ranks.shape[0])):
            self.row = row
            memset(self.known, 0, self.own_labels.shape[0] * sizeof(Py_ssize_t))
            for k in range(self.squares.shape[0]):
                self.models[k].directed = False
            for point in range(self.ranks.shape[1]):
                if self.halted():
                    return
                self.ranks[row, point] = self.rank(point)


def rank_labels(
    packed, coordinates, means, variances, log_rivals, labels, groups, needed, weights,
    int n_threads,
):
    """The (m, G) ranks of some labels, for each of m > 0 new rows.

    Parameters
    ----------
    packed : PackedClasses, IN
    coordinates : a float64 (m, r) array for each of its smoothers, IN
    means : float64 (m, K, C), IN
    variances : float64 (m, K), IN
    log_rivals : float64 (m, C), IN
        The log of the evidence of all labels but each one.
    labels, groups : intp (m, G), IN
    needed : intp (m, G), IN
        Where this is not negative, a rank may be any number on the same side of it.
    weights : intp (n,), or None for ones, IN
        What each training row counts for, in the packed order.
    """
    cdef Py_ssize_t tasks = (len(labels) - 1) // ROWS_A_TASK + 1
    before = np.arange(len(packed.rows) + 1) if weights is None else np.r_[0, np.cumsum(weights)]
    ranks = np.empty(labels.shape, dtype=np.intp)
    new, asked = (coordinates, means, variances, log_rivals), (labels, groups, needed)
    team = range(min(n_threads, tasks))
    run_team([LabelWorker(packed, new, asked, before, ranks) for _ in team], tasks)
    return ranks
