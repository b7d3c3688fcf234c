"""Gibbs chains over subsets of terms, by the sweep operator (Goodnight 1979).

A chain's table is the Gram matrix of the responses and of its model's columns, swept on those
columns. A response's diagonal entry is then its residual sum of squares, and

    log posterior = offset - power log(base + that sum) - the swept columns' costs + log prior.

Under the ridge a column's cost also has half the log of its pivot. A column that depends on the
others stays in the table unswept, and costs nothing. With k columns in the model and d in all, a
column outside takes O(k^2) to weigh and O(n d) to bring in, and a chain holds O(k d) numbers.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log
from libc.stdint cimport uint64_t

from cbma._native.team cimport Worker, run_team

# Columns have unit norm, so a smaller pivot may be rounding alone. Spectra have true ones of 1e-10.
cdef double LEAST_PIVOT = 1e-13
# A product with the inverse is off by as much as the rounding over the least pivot.
cdef double ROUGH_PIVOT = 1e-16 / LEAST_PIVOT
# A column that leaves adds a rounding over its pivot. So many keep the table to ten digits.
cdef double MOST_ROUNDING = 1e6


cdef struct Slot:
    Py_ssize_t column, term
    bint is_swept


cdef struct Table:
    # (stride, stride), of which the first `size` slots are in use. The responses come first.
    double* cells
    Slot* slots
    Py_ssize_t size, stride


cdef void sweep(Table* table, Py_ssize_t slot) noexcept nogil:
    """Brings a column into the regression, or takes it out."""
    cdef double* own = table.cells + slot * table.stride
    cdef double* row
    cdef double ratio, pivot = own[slot]
    cdef Py_ssize_t i, j
    for i in range(table.size):
        if i != slot:
            row = table.cells + i * table.stride
            ratio = own[i] / pivot
            for j in range(table.size):
                row[j] -= ratio * own[j]
    for i in range(table.size):
        own[i] /= fabs(pivot)
        table.cells[i * table.stride + slot] = own[i]
    own[slot] = -1 / pivot
    table.slots[slot].is_swept = not table.slots[slot].is_swept


cdef class Chain(Worker):
    cdef const double[:, ::1] columns
    cdef const double[::1] squares, costs, offsets, bases, log_priors
    cdef const Py_ssize_t[::1] starts
    cdef double power
    cdef bint is_ridge
    cdef Py_ssize_t most_columns, responses, terms, sweeps
    cdef short[:, :, ::1] states
    cdef uint64_t[::1] seeds
    cdef double[:, ::1] inclusion
    # The model, and the few slots of it that weighing a flip needs.
    cdef Table table, trial
    cdef Py_ssize_t* tried
    cdef Py_ssize_t terms_inside, response
    cdef double rounding
    cdef short* inside
    cdef uint64_t seed
    # For each slot, a column's products with all the others, and which column that is.
    cdef double** products
    cdef Py_ssize_t* product_columns
    cdef double* log_odds
    cdef double* residuals

    def __init__(self, posterior):
        """`posterior` is a subsets.Posterior, which gives the shapes."""
        self.columns, self.squares = posterior.columns, posterior.squares
        self.starts, self.costs = posterior.starts, posterior.costs
        self.offsets, self.bases, self.power = posterior.offsets, posterior.bases, posterior.power
        self.log_priors, self.most_columns = posterior.log_priors, posterior.most_columns
        self.responses, self.terms = len(posterior.bases), len(posterior.starts) - 2
        self.is_ridge = posterior.is_ridge
        cdef Py_ssize_t slot, room = self.responses + self.most_columns
        cdef double* products = self.doubles(room * self.columns.shape[0])
        self.table, self.trial = self.empty_table(room), self.empty_table(room)
        self.tried = <Py_ssize_t*>self.take(room * sizeof(Py_ssize_t))
        self.product_columns = <Py_ssize_t*>self.take(room * sizeof(Py_ssize_t))
        self.products = <double**>self.take(room * sizeof(double*))
        self.residuals = self.doubles(room)
        self.log_odds = self.doubles(max(self.terms, self.responses))
        for slot in range(room):
            self.products[slot] = products + slot * self.columns.shape[0]
            self.product_columns[slot] = -1

    cdef Table empty_table(self, Py_ssize_t room):
        return Table(self.doubles(room * room), <Slot*>self.take(room * sizeof(Slot)), 0, room)

    cdef double uniform(self) noexcept nogil:
        """Steele, Lea and Flood's (2014) SplitMix."""
        self.seed += 0x9E3779B97F4A7C15ULL
        cdef uint64_t bits = (self.seed ^ (self.seed >> 30)) * 0xBF58476D1CE4E5B9ULL
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
        return ((bits ^ (bits >> 31)) >> 11) / 9007199254740992.0

    cdef Py_ssize_t choose(self, Py_ssize_t count) noexcept nogil:
        """In proportion to the exponentials of the first `count` of `log_odds`."""
        cdef double top = -INFINITY, total = 0
        cdef Py_ssize_t i
        for i in range(count):
            top = max(top, self.log_odds[i])
        for i in range(count):
            total += exp(self.log_odds[i] - top)
            self.log_odds[i] = total
        total *= self.uniform()
        i = 0
        while i < count - 1 and self.log_odds[i] <= total:
            i += 1
        return i

    cdef double dot(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        return self.ops.dot(&self.columns[a, 0], &self.columns[b, 0], self.columns.shape[1])

    cdef double product(self, Py_ssize_t slot, Py_ssize_t column) noexcept nogil:
        cdef Py_ssize_t other = self.table.slots[slot].column
        if self.product_columns[slot] == other:
            return self.products[slot][column]
        return self.dot(other, column)

    cdef void fill_products(self) noexcept nogil:
        cdef Py_ssize_t slot, column, other
        for slot in range(self.table.size):
            column = self.table.slots[slot].column
            if self.product_columns[slot] != column:
                for other in range(self.columns.shape[0]):
                    self.products[slot][other] = self.dot(column, other)
                self.product_columns[slot] = column

    cdef void append(self, Py_ssize_t column, Py_ssize_t term) noexcept nogil:
        """Adds a column to the table unswept, as if it had been there for every sweep."""
        cdef Py_ssize_t i, size = self.table.size, stride = self.table.stride
        cdef double* own = self.table.cells + size * stride
        self.table.slots[size] = Slot(column, term, False)
        for i in range(size):
            own[i] = 0
        self.refine(column, own, False)
        if own[size] < ROUGH_PIVOT:
            self.refine(column, own, True)
        for i in range(size):
            self.table.cells[i * stride + size] = own[i]
        self.table.size += 1

    cdef void refine(self, Py_ssize_t column, double* own, bint has_guess) noexcept nogil:
        """One step of iterative refinement of a column's coefficients on the swept ones."""
        cdef Py_ssize_t i, j, size = self.table.size
        cdef const Slot* slots = self.table.slots
        cdef double* left = self.residuals
        cdef double* row
        for i in range(size):
            left[i] = self.product(i, column)
        left[size] = self.squares[column]
        for j in range(size if has_guess else 0):
            for i in range(size + 1 if slots[j].is_swept else 0):
                left[i] -= own[j] * self.product(j, slots[i].column)
        for i in range(size + 1):
            own[i] = own[i] if slots[i].is_swept else left[i]
        for i in range(size):
            row = self.table.cells + i * self.table.stride
            for j in range(size if slots[i].is_swept else 0):
                own[j] -= left[i] * row[j]
        for i in range(size):
            if slots[i].is_swept:
                own[size] -= left[i] * own[i]

    cdef bint append_term(self, Py_ssize_t term) noexcept nogil:
        """False where the model has no room for it."""
        cdef Py_ssize_t column
        if self.table.size + self.starts[term + 1] - self.starts[term] > self.table.stride:
            return False
        for column in range(self.starts[term], self.starts[term + 1]):
            self.append(column, term)
        return True

    cdef void remove(self, Py_ssize_t slot) noexcept nogil:
        """The last slot takes its place."""
        cdef Py_ssize_t i, last = self.table.size - 1, stride = self.table.stride
        cdef double* cells = self.table.cells
        cdef Py_ssize_t* held = self.product_columns
        for i in range(last + 1):
            cells[slot * stride + i] = cells[last * stride + i]
        for i in range(last + 1):
            cells[i * stride + slot] = cells[i * stride + last]
        self.products[slot], self.products[last] = self.products[last], self.products[slot]
        held[slot], held[last] = held[last], held[slot]
        self.table.slots[slot], self.table.size = self.table.slots[last], last

    cdef double cost(self, Table* table, Py_ssize_t slot) noexcept nogil:
        """What sweeping a slot adds. A swept slot holds minus the inverse of its pivot."""
        cdef double cost = self.costs[table.slots[slot].column]
        cost = -cost if table.slots[slot].is_swept else cost
        if self.is_ridge:
            cost += log(fabs(table.cells[slot * (table.stride + 1)])) / 2
        return cost

    cdef double settle(self, Table* table, Py_ssize_t leaving) noexcept nogil:
        """Sweeps a term out, if any, and all else in that can be. Returns the cost of that."""
        cdef double cost = 0
        cdef Py_ssize_t slot
        for slot in range(self.responses, table.size):
            if table.slots[slot].term == leaving and table.slots[slot].is_swept:
                cost += self.cost(table, slot)
                sweep(table, slot)
        for slot in range(self.responses, table.size):
            if table.slots[slot].term != leaving and not table.slots[slot].is_swept:
                if table.cells[slot * (table.stride + 1)] > LEAST_PIVOT:
                    cost += self.cost(table, slot)
                    sweep(table, slot)
        return cost

    cdef double unexplained(self, Table* table, Py_ssize_t response) noexcept nogil:
        return self.bases[response] + max(table.cells[response * (table.stride + 1)], 0)

    cdef double weigh(self, Py_ssize_t term) noexcept nogil:
        """The log odds of the model with this term flipped, against the model as it is."""
        cdef Py_ssize_t i, j, count = 0, size = self.table.size, stride = self.table.stride
        cdef bint leaves = self.inside[term]
        if not leaves and not self.append_term(term):
            return -INFINITY
        for i in range(self.table.size):
            if self.table.slots[i].term == term or not self.table.slots[i].is_swept:
                self.tried[count], self.trial.slots[count] = i, self.table.slots[i]
                count += 1
        self.table.size, self.trial.size, self.trial.stride = size, count, count
        for i in range(count):
            for j in range(count):
                self.trial.cells[i * count + j] = self.table.cells[
                    self.tried[i] * stride + self.tried[j]
                ]
        cdef double cost = self.settle(&self.trial, term if leaves else -1)
        cdef double after = self.unexplained(&self.trial, self.response)
        cost += self.power * log(after / self.unexplained(&self.table, self.response))
        i = self.terms_inside
        return self.log_priors[i - 1 if leaves else i + 1] - self.log_priors[i] - cost

    cdef void flip(self, Py_ssize_t term) noexcept nogil:
        cdef Py_ssize_t slot
        cdef bint leaves = self.inside[term]
        if not leaves and not self.append_term(term):
            return
        self.settle(&self.table, term if leaves else -1)
        for slot in range(self.table.size - 1, self.responses - 1, -1):
            if leaves and self.table.slots[slot].term == term:
                self.rounding += 1 / max(self.table.cells[slot * (self.table.stride + 1)], 1e-16)
                self.remove(slot)
        if self.rounding > MOST_ROUNDING:
            self.refresh()
        self.fill_products()
        self.inside[term] = not leaves
        self.terms_inside += -1 if leaves else 1

    cdef void refresh(self) noexcept nogil:
        """Makes the table again from its slots, so that rounding errors do not build up."""
        cdef Py_ssize_t slot, size = self.table.size
        self.table.size, self.rounding = 0, 0
        for slot in range(size):
            self.append(self.table.slots[slot].column, self.table.slots[slot].term)
            self.settle(&self.table, -1)

    cdef void start(self, const short* state) noexcept nogil:
        cdef Py_ssize_t term, response
        self.table.size, self.terms_inside, self.rounding = 0, 0, 0
        for response in range(self.responses):
            self.append(self.starts[self.terms + 1] + response, -1)
        self.append_term(self.terms)
        self.settle(&self.table, -1)
        self.fill_products()
        for term in range(self.terms):
            if state[term] and not self.halted():
                self.inside[term] = False
                self.flip(term)

    cdef void swap(self) noexcept nogil:
        """Draws one term of the model anew. Flips alone seldom exchange two that are alike."""
        cdef Py_ssize_t term = -1, passed = <Py_ssize_t>(self.uniform() * self.terms_inside)
        while passed >= 0:
            term += 1
            passed -= self.inside[term]
        self.flip(term)
        for term in range(self.terms):
            self.log_odds[term] = -INFINITY if self.inside[term] else self.weigh(term)
        self.flip(self.choose(self.terms))

    cdef void run(self, Py_ssize_t chain) noexcept nogil:
        cdef Py_ssize_t step, term, kept = self.states.shape[1]
        cdef double chance
        self.seed, self.inside = self.seeds[chain], &self.states[chain, kept - 1, 0]
        self.start(self.inside)
        for step in range(kept - self.sweeps, kept):
            for term in range(self.responses):
                chance = self.unexplained(&self.table, term)
                self.log_odds[term] = self.offsets[term] - self.power * log(chance)
            self.response = self.inside[self.terms] = self.choose(self.responses)
            for term in range(self.terms):
                if self.halted():
                    return
                chance = 1 / (1 + exp(-self.weigh(term)))
                self.inclusion[chain, term] += 1 - chance if self.inside[term] else chance
                if self.uniform() < chance:
                    self.flip(term)
            if self.terms_inside:
                self.swap()
            for term in range(self.terms + 1 if step >= 0 else 0):
                self.states[chain, step, term] = self.inside[term]
        self.seeds[chain] = self.seed


def advance(list workers, states, seeds, Py_ssize_t sweeps):
    """Runs some chains, with a `Chain` for each thread.

    states : (chains, kept, terms + 1) int16, IN and OUT
        Whether each term is in, and then the response. A chain starts from its last state, and
        leaves those of its last sweeps.
    seeds : (chains,) uint64, IN and OUT

    Returns the (chains, terms) sums over the sweeps of each term's chance of being in.
    """
    cdef Chain worker
    inclusion = np.zeros((len(states), states.shape[2] - 1))
    for worker in workers:
        worker.states, worker.seeds, worker.inclusion = states, seeds, inclusion
        worker.sweeps = sweeps
    run_team(workers, len(states))
    return inclusion
