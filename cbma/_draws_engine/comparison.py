"""What a predictor keeps about its training rows, and compares candidates with.

With A = sqrt(v) / L from a model's ``TrainingTable``, and a candidate's weights R, a row's tail is
R . (A F) / R . A, with both sums taken over the models too. Less its value with no candidate, the
first sum is near zero, so the bounds on it are tight.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np
from scipy.special import logsumexp

from cbma._draws_engine.training import TrainingTable
from cbma._input.arrays import (
    Array,
    Booleans,
    Floats,
    Indices,
    KernelArrays,
    aligned_zeros,
    row_blocks,
)
from cbma._runtime.resources import require_memory

_FLOAT64_TIE_TOLERANCE = 1e-10
# A tail at z standard deviations moves by about z**2 times its parameters' rounding.
_TAIL_ROUNDINGS = 16
# Covers the float32 basis, which is not quite orthonormal; and squares that underflow.
_NORM_ROUNDING, _UNDERFLOW = 4e-6, 1e-150


def read_tie_tolerance(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.floating):
        raise TypeError(f"tie_tolerance must be a number or None, not {value!r}.")
    if not _FLOAT64_TIE_TOLERANCE <= value <= 0.1:
        raise ValueError(
            f"tie_tolerance is a relative difference between scores, from {_FLOAT64_TIE_TOLERANCE} "
            f"(what float64 itself needs) to 0.1, not {value}."
        )
    return float(value)


class Group(TypedDict):
    """The fields of screen.pxd's ``Group``, which explains them. Cython fills it from a dict."""

    start: int
    size: int
    weight: int
    turning_point: int
    log_least: float
    log_most: float


@dataclass(frozen=True)
class Comparison:
    """What the kernel compares a candidate with."""

    models: Sequence[TrainingTable]
    log_probs: Floats
    leave_one_out: bool
    tolerance: float
    groups: list[Group]
    #: (n,) what each training row counts for, or None for ones.
    row_weights: Indices | None

    @functools.cached_property
    def with_directions(self) -> "Comparison":
        return replace(self, models=[model.with_directions for model in self.models])


@dataclass(frozen=True)
class TrainingTables:
    tables: tuple[TrainingTable, ...]
    log_probs: Floats
    group_sizes: tuple[int, ...]
    #: The relative error of each model's training log-likelihoods.
    roundings: tuple[float, ...]
    #: The user's own tolerance, which replaces the one that the rounding calls for.
    tie_tolerance: float | None
    #: The training y in rising order, where they are known.
    y: Floats | None = None
    #: Tables with room for ties, by model and rounding. Threads may fill it twice, harmlessly.
    _tied: dict[tuple[int, float], TrainingTable] = field(default_factory=dict, init=False)
    #: The last unweighted comparison, which a service asks for again with every row.
    _latest: list[tuple[Any, Comparison]] = field(default_factory=list, init=False)

    @property
    def leave_one_out(self) -> bool:
        return self.tables[0].reciprocal

    @functools.cached_property
    def _with_weight(self) -> tuple[list[int], Floats]:
        positions = np.flatnonzero(self.log_probs > -np.inf)
        return positions.tolist(), self.log_probs[positions]

    def select(self, model: int | None) -> tuple[list[int], Floats]:
        """The positions of the models in use, and their log probabilities."""
        return self._with_weight if model is None else ([model], np.zeros(1))

    def _table(self, k: int, rounding: float) -> TrainingTable:
        """A comparison has up to four log-likelihoods in it, each off by ``rounding`` of its size.
        Near a tie all are about the size of the training row's own."""
        if rounding and (k, rounding) not in self._tied:
            sizes = np.abs(np.nan_to_num(self.tables[k].row_log, neginf=0)) + 2
            self._tied[k, rounding] = self.tables[k].with_ties(np.minimum(4 * rounding * sizes, 1))
        return self._tied[k, rounding] if rounding else self.tables[k]

    def compare(
        self,
        model: int | None,
        thresholds: Indices,
        among: Sequence[int],
        rounding: float,
        weights: Indices | None,
        by_tails: bool,
    ) -> Comparison:
        """``thresholds`` is (levels, cases), and negative for a whole rank. Each case is ranked
        ``among`` one group. ``rounding`` is that of the new rows' input. Tails tie within a
        tolerance of their own."""
        positions, log_probs = self.select(model)
        rounding = (
            0.0 if self.tie_tolerance else max(rounding, *(self.roundings[k] for k in positions))
        )
        key = model, rounding, by_tails, thresholds.shape, thresholds.tobytes()
        for known, comparison in self._latest[:1]:
            if known == key and weights is None:
                return comparison
        tables = [self._table(k, 0.0 if by_tails else rounding) for k in positions]
        ranges = [table.log_range for table in tables]
        least_logs = np.min([least for least, _ in ranges], axis=0)
        most_logs = np.max([greatest for _, greatest in ranges], axis=0)
        cases: list[Any] = [None] * thresholds.size
        for group, members in enumerate(self._group_slices):
            places = np.flatnonzero(np.tile(np.equal(among, group), len(thresholds))).tolist()
            own = (
                np.ones(members.stop - members.start, np.intp)
                if weights is None
                else weights[members]
            )
            found = self._groups(
                members, thresholds.ravel()[places], least_logs[members], most_logs[members], own
            )
            for place, case in zip(places, found, strict=True):
                cases[place] = case
        tolerance = self.tie_tolerance or _FLOAT64_TIE_TOLERANCE
        tolerance = max(tolerance, _TAIL_ROUNDINGS * rounding * by_tails)
        comparison = Comparison(tables, log_probs, self.leave_one_out, tolerance, cases, weights)
        if weights is None:
            self._latest[:] = [(key, comparison)]
        return comparison

    @functools.cached_property
    def _group_slices(self) -> list[slice]:
        ends = np.cumsum(self.group_sizes).tolist()
        return [slice(end - size, end) for size, end in zip(self.group_sizes, ends, strict=True)]

    def _groups(
        self,
        members: slice,
        thresholds: Indices,
        least_logs: Floats,
        most_logs: Floats,
        weights: Indices,
    ) -> Iterator[Group]:
        """One group of training rows, at each of these thresholds."""
        total, limits = int(weights.sum()), []
        for values, widest in (
            (least_logs, least_logs.min(initial=np.inf)),
            (most_logs, most_logs.max(initial=-np.inf)),
        ):
            order = values.argsort()
            places = np.append(0, weights[order].cumsum()).searchsorted(thresholds)
            limits.append(
                np.where(thresholds < 0, widest, np.append(-np.inf, values[order])[places])
            )
        for threshold, least, most in zip(thresholds.tolist(), *limits, strict=True):
            from_above = self.leave_one_out and threshold >= 0
            yield {
                "start": members.start,
                "size": len(least_logs),
                "weight": total,
                "turning_point": total + 1 - threshold if from_above else threshold,
                "log_least": least,
                "log_most": most,
            }

    @functools.cached_property
    def _reciprocal_sums(self) -> Floats:
        return np.array([table.reciprocal_sums() for table in self.tables])

    def left_out(self, model: int | None) -> tuple[Floats, Floats]:
        """(n,) minus the log of each row's density given the others, and its effective draws."""
        positions, log_probs = self.select(model)
        sums = self._reciprocal_sums[positions]
        first = logsumexp(sums[:, 0] + log_probs[:, None], axis=0)
        ess = np.exp(2 * first - logsumexp(sums[:, 1] + 2 * log_probs[:, None], axis=0))
        return first, np.maximum(ess, 1)


@dataclass(frozen=True)
class ModelTails(KernelArrays):
    """One model's share of ``Tails``."""

    #: (entries, padded) each draw's tail.
    values: Floats
    #: (entries, 2, directions + 2) for A and for the tail's excess, the projection on each
    #: direction and then the norm of what is left.
    projections: Floats
    #: (entries, 2, 2) the same with only the first direction.
    means: Floats
    #: (padded,) v, which sums to 1.
    draw_weights: Floats


@dataclass(frozen=True)
class Tails:
    """An entry is one tail of one training row."""

    models: Sequence[ModelTails]
    #: (entries, 3) its value with no candidate, and its least and greatest over the draws.
    extents: Floats
    #: (2, 2, n) each row's entries: for y as recorded or as it was before censoring, and for
    #: P(Y <= y) or P(Y >= y). The rows are sorted by group.
    entries: Indices
    #: A tail that came from a subtraction may be off by this much.
    slack: float


@dataclass(frozen=True)
class TailQuestion:
    """What the kernels need, beside a ``Comparison``, to score m new rows."""

    tails: Tails
    #: Whether a score takes in the lower tail, and whether the upper.
    sides: tuple[bool, bool]
    #: (m, 2) the least and greatest y that any model can produce.
    limits: Floats
    #: (m,) the rows whose y is not censored as the training rows' was.
    uncensored: Booleans
    whole_numbers: bool
    #: Whether the candidate's own tail is taken under the draws as it reweights them.
    in_sample: bool


def _summaries(vectors: Floats, basis: Floats) -> tuple[Floats, Floats]:
    along, squares = vectors @ basis.T, np.vecdot(vectors, vectors) * (1 + _NORM_ROUNDING)

    def with_rest(part: Floats) -> Floats:
        rest = np.sqrt(np.maximum(squares - np.square(part).sum(axis=1), 0)) + _UNDERFLOW
        return np.column_stack([part, rest])

    return with_rest(along), with_rest(along[:, :1])


def _model_tails(
    table: TrainingTable, values: Floats, owners: Indices, extents: Floats, shares: Floats
) -> ModelTails:
    basis = table.with_directions.basis.astype(np.float64)
    projections, means = np.empty((len(values), 2, len(basis) + 1)), np.empty((len(values), 2, 2))
    projections[:, 0], means[:, 0] = (part[owners] for part in _summaries(table.table, basis))
    for block in row_blocks(len(values), table.count, least=32):
        excess = values[block] - extents[block, :1]
        excess /= np.maximum(extents[block, 2:], 1e-300)
        excess *= table.table[owners[block]]
        projections[block, 1], means[block, 1] = _summaries(excess, basis)
    weights = np.exp(2 * table.log_root_weights + table.log_top_weight)
    scale = shares[owners, None, None]
    return ModelTails(values, projections * scale, means * scale, weights)


def build_tails(
    tables: Sequence[TrainingTable],
    log_probs: Floats,
    tails: Sequence[Sequence[Array]],
    entries: Indices,
    slack: float,
) -> Tails:
    """``tails`` has some (T, any) arrays for each model, whose columns in turn are the entries."""
    owners, values = np.empty(entries.max() + 1, dtype=np.intp), []
    owners[entries] = np.arange(entries.shape[-1])
    row_logs = np.array([table.row_log for table in tables])
    shares = np.exp(row_logs - row_logs.max(axis=0))
    logs = row_logs + (log_probs + [table.log_top_weight for table in tables])[:, None]
    totals, least, greatest = np.zeros((2, len(owners))), np.inf, 0.0
    for table, parts, share in zip(tables, tails, np.exp(logs - logs.max(axis=0)), strict=True):
        padded = table.table.shape[1]
        require_memory(8.0 * len(owners) * padded, "The training rows' tails", "Thin the draws.")
        values.append(aligned_zeros((len(owners), padded), np.float64))
        own = values[-1][:, : table.count]
        np.concatenate([part.T for part in parts], out=own)
        np.maximum(own, 0, out=own)
        least, greatest = np.minimum(least, own.min(axis=1)), np.maximum(greatest, own.max(axis=1))
        for block in row_blocks(len(own), table.count, least=1):
            weights = table.table[owners[block]] * np.exp(table.log_root_weights)
            sums = weights.sum(axis=1), np.vecdot(weights, values[-1][block])
            totals[:, block] += share[owners[block]] * sums
    centres = np.clip(totals[1] / np.maximum(totals[0], 1e-300), least, greatest)
    extents = np.column_stack([centres, least, greatest])
    models = [
        _model_tails(table, own, owners, extents, share)
        for table, own, share in zip(tables, values, shares, strict=True)
    ]
    return Tails(models, extents, np.ascontiguousarray(entries), slack)
