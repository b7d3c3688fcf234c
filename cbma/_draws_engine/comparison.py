"""What a predictor keeps about its training rows, and compares candidates with.

With A = sqrt(v) / L from a model's ``TrainingTable``, and a candidate's weights R, a row's tail is
R . (A F) / R . A, with both sums taken over the models too. Less its value with no candidate, the
first sum is near zero, so the bounds on it are tight.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cbma._draws_engine.training import TrainingTable, project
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
# screen.pxd's ``Group``, which explains the fields.
_GROUP = [(name, "p") for name in ("start", "size", "weight", "turning_point")]
_GROUP += [("log_least", "f8"), ("log_most", "f8")]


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


def _groups(
    members: slice, thresholds: Indices, log_ranges: Floats, weights: Indices, from_above: bool
) -> Array:
    """One group of training rows, at each of these thresholds."""
    groups, total = np.empty(thresholds.shape, _GROUP), weights.sum()
    groups["start"], groups["size"], groups["weight"] = members.start, len(weights), total
    mirrored = from_above & (thresholds >= 0)
    groups["turning_point"] = np.where(mirrored, total + 1 - thresholds, thresholds)
    widest = log_ranges[0].min(initial=np.inf), log_ranges[1].max(initial=-np.inf)
    for name, values, whole in zip(("log_least", "log_most"), log_ranges, widest, strict=True):
        order = values.argsort()
        places = np.append(0, weights[order].cumsum()).searchsorted(thresholds)
        groups[name] = np.where(thresholds < 0, whole, np.append(-np.inf, values[order])[places])
    return groups


@dataclass(frozen=True)
class Comparison:
    """What the kernel compares a candidate with."""

    models: Sequence[TrainingTable]
    log_probs: Floats
    #: Whether it is the rows above the kernel's target that count.
    from_above: bool
    tolerance: float
    groups: Array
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

    def select(self, model: int | None) -> tuple[list[int], Floats]:
        """The positions of the models in use, and their log probabilities."""
        if model is not None:
            return [model], np.zeros(1)
        used = self.log_probs > -np.inf
        return used.nonzero()[0].tolist(), self.log_probs[used]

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
        tables = [
            self.tables[k].with_directions if by_tails else self._table(k, rounding)
            for k in positions
        ]
        from_above = self.leave_one_out and not by_tails
        ranges = np.array([table.log_range for table in tables])
        logs = np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])
        groups, ends = np.empty(thresholds.shape, _GROUP), np.cumsum(self.group_sizes)
        for group, members in enumerate(map(slice, ends - self.group_sizes, ends)):
            own = np.ones(len(logs[0, members]), np.intp) if weights is None else weights[members]
            cases = np.equal(among, group)
            given = thresholds[:, cases], logs[:, members], own, from_above
            groups[:, cases] = _groups(members, *given)
        tolerance = self.tie_tolerance or _FLOAT64_TIE_TOLERANCE
        tolerance = max(tolerance, _TAIL_ROUNDINGS * rounding * by_tails)
        comparison = Comparison(tables, log_probs, from_above, tolerance, groups.ravel(), weights)
        if weights is None:
            self._latest[:] = [(key, comparison)]
        return comparison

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
    #: Laid out as ``row_projections``, for A times a tail's excess, over its greatest value.
    excesses: Floats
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
    #: (2, m) P(Y <= y) and P(Y >= y) of one candidate a row, unless every source is bytecode.
    own: Floats | None = None


def _model_tails(
    table: TrainingTable, values: Floats, rows: Indices, extents: Floats
) -> ModelTails:
    table, excesses = table.with_directions, []
    for block in row_blocks(len(values), table.count, least=32):
        excess = (values[block] - extents[block, :1]) / np.maximum(extents[block, 2:], 1e-300)
        excesses.append(project(excess * table.table[rows[block]], table.directions))
    weights = np.exp(2 * table.log_root_weights + table.log_top_weight)
    scale = np.exp(table.row_log[rows, None] - table.log_unit)
    return ModelTails(values, scale * np.vstack(excesses), weights)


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
    models = [_model_tails(*own, owners, extents) for own in zip(tables, values, strict=True)]
    return Tails(models, extents, np.ascontiguousarray(entries), slack)
