"""Settles the training rows through their tree, whose items are rows and nodes.

One bound on a node can settle all of its rows. Where it fails, whichever is the wider is split: the
node, or the interval.
"""

cimport cython
from libc.math cimport isnan
from libc.string cimport memcpy

from cbma._exact_engine.layout cimport ITEM_RUN, LOWER_SIDE, UPPER_SIDE
from cbma._exact_engine.search.intervals cimport Open, SearchWorker, is_decided
from cbma._exact_engine.spans cimport fill_spans
from cbma._native.simd cimport Item

# A node is split where its rows' own sets differ by this many times the interval's length.
cdef double NODE_SPREAD = 2.4
# A node is split once it has stayed open over this many cuts, whatever its spread.
cdef int PATIENCE = 1
# Where the tail score's quick bound for far out fails over a wider interval than this, that is cut
# at once.
cdef double FAR_WIDTH = 1.5
# With up to this many rows of a Gaussian process, splitting a node costs less than a new interval
# of the tail score.
cdef Py_ssize_t SHORT_TABLE = 300


# What has yet to be tried on an item over the current interval: the two proofs, and a split.
cdef enum:
    NOT_COUNTING = 1
    COUNTING = 2
    SPLITTING = 4
    EVERYTHING = 7


# An open item, and how many cuts it has stayed open over.
cdef struct Entry:
    Py_ssize_t item
    int age, untried


@cython.final
cdef class ItemWorker(SearchWorker):
    # Whether the spanned interval is for the far bound.
    cdef bint is_far

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        self.entry_bytes = sizeof(Entry)

    cdef inline Entry* entries(self) noexcept nogil:
        return <Entry*>self.stack

    cdef void open_all(self, Py_ssize_t root, Open* opened) noexcept nogil:
        self.open_around_threshold(root, self.rank_threshold, opened)

    cdef Py_ssize_t parts(self, Py_ssize_t item, Entry* parts) noexcept nogil:
        """Writes a node's halves or rows, and returns their number."""
        cdef const Item* node = &self.models.tree.items[item]
        cdef Py_ssize_t i
        if node.left >= 0:
            parts[0], parts[1] = Entry(node.left, 0, EVERYTHING), Entry(node.right, 0, EVERYTHING)
            return 2
        for i in range(node.size):
            parts[i] = Entry(self.order[node.first + i], 0, EVERYTHING)
        return node.size

    cdef void open_around_threshold(
        self, Py_ssize_t item, double needed, Open* opened
    ) noexcept nogil:
        """Lists the largest items that each lie on one side of the threshold's place. Rows are
        sorted by score, so near a set's edge those before it count, and those after it do not."""
        cdef const Item* node = &self.models.tree.items[item]
        if not 0 < needed < node.weight:
            self.entries()[opened.count] = Entry(item, 0, EVERYTHING)
            opened.count += 1
        elif node.left < 0:
            opened.count += self.parts(item, self.entries() + opened.count)
        else:
            self.open_around_threshold(node.left, needed, opened)
            needed -= self.models.tree.items[node.left].weight
            self.open_around_threshold(node.right, needed, opened)

    cdef Open inherit(self, Open parent) noexcept nogil:
        cdef Py_ssize_t i, start = parent.start + parent.count
        cdef Entry entry
        for i in range(parent.count):
            entry = self.entries()[parent.start + i]
            self.entries()[start + i] = Entry(entry.item, entry.age + 1, EVERYTHING)
        return Open(start, parent.count, parent.weight, parent.counted, parent.rows)

    cdef bint settle(self, Open* opened, bint counting) noexcept nogil:
        """Tries to prove that items count, worst scores first; or that they do not, best first.
        Drops those that it settles, and returns whether that decided the verdict. Unless the
        search is thorough, it stops at half a run of items that stay open."""
        cdef Entry* entries = self.entries() + opened.start
        cdef Py_ssize_t[ITEM_RUN] items, places
        cdef double[ITEM_RUN] excess
        cdef const Item* records = self.models.tree.items
        cdef Py_ssize_t i, listed, place, settled, done = 0, kept = 0, failures = 0
        cdef Open now = opened[0]
        cdef Entry entry
        cdef double weight, enough
        cdef int proof = COUNTING if counting else NOT_COUNTING
        while done < now.count and (self.models.interval.is_thorough or 2 * failures < ITEM_RUN):
            # No more are tried at once than could be needed.
            enough = self.rank_threshold - now.counted
            enough, listed = enough if counting else now.weight - enough + 1, 0
            while done < now.count and listed < ITEM_RUN and enough > 0:
                place = done if counting else now.count - 1 - done
                if not entries[place].untried & proof:
                    failures += 1
                else:
                    entries[place].untried &= ~proof
                    items[listed], places[listed] = entries[place].item, place
                    enough -= records[items[listed]].weight
                    listed += 1
                done += 1
            if listed:
                self.budget -= listed
                (self.models.score.bound_far if self.is_far else self.models.score.bound)(
                    &self.models, items, listed, counting, excess
                )
            # Without branches, which no processor could predict.
            for i in range(listed):
                settled = excess[i] <= 0 if counting else excess[i] >= 0
                weight = records[items[i]].weight * settled
                entries[places[i]].item = items[i] | -settled
                now.weight -= weight
                now.rows -= records[items[i]].size * settled
                now.counted += weight * counting
                failures = (failures + 1) * (1 - settled)
            if is_decided(&now, self.rank_threshold):
                opened[0] = now
                return True
        if now.rows < opened.rows:
            for i in range(now.count):
                entry = entries[i]
                entries[kept] = entry
                kept += entry.item >= 0
            now.count = kept
            opened[0] = now
        return False

    cdef bint split_nodes(self, Open* opened, double width) noexcept nogil:
        """Replaces by their parts the nodes that a proof failed on, and that are wider than this;
        or all nodes, where it is negative. Returns whether there were any."""
        cdef Entry* entries = self.entries() + opened.start
        cdef Entry* result = entries + self.size + 1
        cdef Entry entry
        cdef Py_ssize_t i, count = 0
        cdef bint any_split = False
        for i in range(opened.count):
            entry = entries[i]
            if entry.item >= self.models.fit.rows and (
                width < 0 or SPLITTING <= entry.untried < EVERYTHING and (
                    width == 0 or entry.age > PATIENCE
                    or self.ops.node_spread(&self.models, entry.item) > width
                )
            ):
                count += self.parts(entry.item, result + count)
                any_split = True
            else:
                if entry.untried != EVERYTHING:
                    entry.untried &= ~SPLITTING
                result[count] = entry
                count += 1
        memcpy(entries, result, count * sizeof(Entry))
        opened.count = count
        return any_split

    cdef bint decide(self, Open* opened, bint expected, bint likely, double length) noexcept nogil:
        cdef double width = NODE_SPREAD * length
        if self.models.score.by_tails and self.models.fit.smoothers and self.size <= SHORT_TABLE:
            width = 0
        while likely:
            if self.settle(opened, expected):
                return True
            likely = self.split_nodes(opened, 0)
        while not (self.settle(opened, expected) or self.settle(opened, not expected)):
            if not self.split_nodes(opened, 0 if self.models.interval.is_thorough else width):
                return False
        return True

    cdef bint settle_far_out(self, double left, double right, Open* opened) noexcept nogil:
        cdef double centre = self.guess.centre
        cdef double horizon = max(self.guess.horizon, left - centre, centre - right)
        cdef bint is_above = self.guess.far[1] <= left
        cdef bint counting = self.models.side == (LOWER_SIDE if is_above else UPPER_SIDE)
        cdef Py_ssize_t i
        cdef bint is_too_wide
        cdef double width
        self.failed_widely = False
        if self.models.score.span_far == NULL or not (right <= self.guess.far[0] or is_above):
            return False
        # A Jacobian falls to nothing at infinity, and so would the bound.
        fill_spans(
            &self.rule, left, max(min(right, centre + horizon), left), self.models.interval.spans
        )
        width = self.models.score.span_far(&self.models, is_above)
        self.failed_widely = width > FAR_WIDTH
        if isnan(width):
            return False
        self.is_far = True
        while not self.settle(opened, counting):
            is_too_wide = width > 10 * FAR_WIDTH and self.far_cuts > 0
            if is_too_wide or not self.split_nodes(opened, 0):
                for i in range(opened.start, opened.start + opened.count):
                    self.entries()[i].untried = EVERYTHING
                self.is_far = False
                return False
        self.is_far = False
        return True

    cdef void list_rows(self, Open* opened) noexcept nogil:
        cdef Py_ssize_t i
        while self.split_nodes(opened, -1):
            pass
        for i in range(opened.count):
            self.rows[i] = self.entries()[opened.start + i].item
