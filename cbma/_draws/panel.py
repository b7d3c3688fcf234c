"""Chooses each panel, and takes new rows round the kernel's pass until their ends are settled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit, logsumexp

from cbma._draws_engine.bytecode import Bytecode, Scale
from cbma._draws_engine.comparison import Comparison, TailQuestion
from cbma._input.arrays import Array, Floats, Indices
from cbma._kernels import ROW_FIELDS, run_pass
from cbma._native.simd import ROW_STAT_PLACES

# The pass takes 16 rows at once, which costs as much as a thorough search of about this many.
_FEWEST_ROWS = 6
_ROUNDS = 4
# Half the distance between an end's two candidates, in widths.
_GAP = 0.02
# Weights that vary more than this leave a quarter of the effective draws or less.
_MOST_VARIATION = 1.7
# A stray draw that could make a piece of its own shows in the training rows' weights: as a
# coefficient of variation over the first, or as a least log-likelihood that many of them down.
_HEAVIEST, _DEEPEST = 2.0, 12.0
# In standard deviations, for a parameter that is the same in every row, and may be skewed.
_STRAY = 10.0


@dataclass(frozen=True)
class Plan:
    #: (m,) each row's place among the comparison's groups.
    cases: Indices
    #: (K,) the most that each model holds of a score near the threshold.
    shares: Floats
    #: The scale of every model's landmarks in turn, and the one that candidates are placed on.
    scales: Array
    scale: Scale
    only_quantiles: bool = False
    #: The panel's training rows, and (n,) each row's place among them or -1. None for a guess.
    members: Indices | None = None
    place_of: Indices | None = None
    #: Each column's training row, and the entry of its tail or -1.
    columns: tuple[Indices, Indices] | None = None

    @classmethod
    def of(cls, comparison: Comparison, bytecodes: list[Bytecode], cases: Indices) -> "Plan":
        scales = [[*np.repeat(own.program.scales, 3), 0, 0] for own in bytecodes]
        scale = Scale(scales[comparison.log_probs.argmax()][0])
        return cls(cases, np.ones(len(scales)), np.concatenate(scales).astype(np.intc), scale)


@dataclass(frozen=True)
class Ranked:
    """One group of training rows, scored with no candidate."""

    rows: Indices
    weights: Indices
    #: As the kernel has them: logs, or logits.
    scores: Floats
    #: What a candidate moves: a mean product or a tail; and how far, for each unit of its
    #: weights' variation.
    values: Floats
    spreads: Floats
    #: The entries of the tails that are the scores, or -1 where the panel cannot hold a row.
    entries: Indices | None

    def at(self, needed: Floats) -> Indices:
        """The row at which so much weight counts."""
        order = self.scores.argsort()
        return np.asarray(order[self.weights[order].cumsum().searchsorted(needed)])


def _by_model(comparison: Comparison, rows: Indices, stat: str) -> Floats:
    """(K, rows) the logs of each model's part of the rows' mean L or 1 / L, or of their sd."""
    return np.array(
        [
            np.log(own.row_stats[ROW_STAT_PLACES[stat], rows] / own.root_norm) + own.log_unit + p
            for own, p in zip(comparison.models, comparison.log_probs, strict=True)
        ]
    )


def _ranked(
    comparison: Comparison, rows: Indices, question: TailQuestion | None, uncensored: int
) -> Ranked:
    own = comparison.row_weights
    weights = np.ones(len(rows), np.intp) if own is None else own[rows]
    means, spreads = (logsumexp(_by_model(comparison, rows, s), 0) for s in ("mean", "rest"))
    if question is None:
        unit, scores = np.median(means), -means if comparison.from_above else means
        return Ranked(rows, weights, scores, np.exp(means - unit), np.exp(spreads - unit), None)
    tails = question.tails
    entries = tails.entries[uncensored][np.flatnonzero(question.sides)][:, rows]
    centres = tails.extents[entries, 0]
    entries = np.take_along_axis(entries, centres.argmin(axis=0)[None], axis=0)[0]
    parts = zip(tails.models, comparison.models, comparison.log_probs, strict=True)
    spreads = tails.extents[entries, 2] * sum(
        np.abs(own.excesses[entries][:, [0, len(table.basis)]]).sum(axis=1)
        * np.exp(p + table.log_unit - means - np.log(table.root_norm))
        for own, table, p in parts
    )
    # The pass follows one tail of a row, so the other must be far from the threshold.
    entries = np.where((len(centres) == 1) | (centres.max(axis=0) >= 0.5), entries, -1)
    values = centres.min(axis=0)
    return Ranked(rows, weights, logit(values), values, spreads, entries)


def _with_panel(
    plan: Plan, ranked: Ranked, state: Array, listed: Indices, reach: float, n: int
) -> Plan:
    """Its rows are those within ``reach`` spreads of the listed rows' thresholds."""
    own = state[listed]
    usual = ranked.values[ranked.at(own["needed"])]
    away = np.maximum(usual.min() - ranked.values, ranked.values - usual.max())
    distances = np.nan_to_num(np.where(away > 0, away / ranked.spreads, -1))
    size = np.count_nonzero(distances < reach) + 2
    chosen = distances.argsort()[: size + -size % (4 if ranked.entries is None else 2)]
    members, entries = ranked.rows[chosen], np.full(len(chosen), -1)
    counts = ranked.scores <= own["usual"].min()
    counts[chosen] = False
    state["needed_in_panel"][listed] = own["needed"] - ranked.weights[counts].sum()
    place_of, columns = np.full(n, -1), (members, entries)
    place_of[members] = np.arange(len(members))
    if ranked.entries is not None:
        place_of[members[ranked.entries[chosen] < 0]] = -1
        columns = members.repeat(2), np.column_stack([entries, ranked.entries[chosen]]).ravel()
    return replace(plan, members=members, place_of=place_of, columns=columns)


def _fresh_state(rows: int) -> Array:
    state = np.zeros(rows, ROW_FIELDS)
    state["gap"], state["ess"] = _GAP, np.nan
    return state


def _unsettled(state: Array, listed: Indices) -> Indices:
    return np.asarray(listed[np.isnan(state["ess"][listed]) & ~np.isnan(state["origin"][listed])])


def _has_stray(values: Floats) -> bool:
    values = np.log(values) if values.min() > 0 else values
    values = values - values[0]
    return bool(np.abs(values - values.mean()).max() > _STRAY * values.std())


def _can_pass(bytecodes: list[Bytecode], rows: int) -> bool:
    return rows >= _FEWEST_ROWS and all(own.class_arrays is None for own in bytecodes)


@np.errstate(all="ignore")
def plain_sets(
    comparison: Comparison,
    bytecodes: list[Bytecode],
    question: TailQuestion | None,
    cases: Indices,
    levels: int,
    atoms: Sequence[Floats],
    n_threads: int,
) -> tuple[Floats, Floats]:
    """(levels, m, 2) ends and (levels, m) effective draws, which are NaN where a row needs the
    thorough search. ``atoms`` are where the candidates' own tails jump."""
    ends, ess = np.empty((levels, len(cases), 2)), np.full((levels, len(cases)), np.nan)
    if not _can_pass(bytecodes, len(cases)) or (question is not None and question.in_sample):
        return ends, ess
    if any(_has_stray(own) for one in bytecodes for own in one.constants.values() if len(own) > 1):
        return ends, ess
    for level in range(levels):
        plan = Plan.of(comparison, bytecodes, cases + level * len(comparison.groups) // levels)
        own, state = comparison.groups[plan.cases], _fresh_state(len(cases))
        turning = own["turning_point"]
        state["needed"] = own["weight"] + 1 - turning if comparison.from_above else turning
        kinds = 2 * own["start"] + (0 if question is None else question.uncensored)
        kinds = np.where((turning > 0) & (turning <= own["weight"]), kinds, -1)
        for kind in np.unique(kinds[kinds >= 0]).tolist():
            if len(listed := np.flatnonzero(kinds == kind)) >= _FEWEST_ROWS:
                rows = kind // 2 + np.arange(own["size"][listed[0]])
                ranked = _ranked(comparison, rows, question, kind % 2)
                state["usual"][listed] = ranked.scores[ranked.at(state["needed"][listed])]
                least = own["log_least"][listed].min()
                _settle(
                    comparison, bytecodes, question, plan, ranked, state, listed, least, n_threads
                )
        ends[level], ess[level] = state["ends"], state["ess"]
        if question is not None:
            ends[level] = np.where(question.sides, ends[level], question.limits)
        ess[level, _is_near(atoms, state, plan.scale, bytecodes[0].whole_numbers)] = np.nan
    return ends, ess


def _is_near(atoms: Sequence[Floats], state: Array, scale: Scale, whole_numbers: bool) -> Array:
    """The rows with an atom that may lie between an end's candidates."""
    near = np.zeros(len(state), dtype=bool)
    reach = 10 * _GAP * state["width"][:, None] * (1 if scale == Scale.LINEAR else state["ends"])
    for atom in () if whole_numbers else atoms:
        near |= (np.abs(state["ends"] - atom[:, None]) < reach).any(axis=1)
    return near


def _settle(
    comparison: Comparison,
    bytecodes: list[Bytecode],
    question: TailQuestion | None,
    plan: Plan,
    ranked: Ranked,
    state: Array,
    listed: Indices,
    log_least: float,
    n_threads: int,
) -> None:
    """For new rows that are ranked among one group."""
    at = ranked.at(state["needed"][listed].max())
    if not np.isfinite(state["usual"][listed]).all():
        return
    if question is not None and all(question.sides) and ranked.values[at] > 0.3:
        return
    means, spreads = (_by_model(comparison, ranked.rows, stat) for stat in ("mean", "rest"))
    whole = logsumexp(means, axis=0)
    if comparison.models[0].reciprocal:
        whole = np.maximum(whole, whole[at])
        heaviest = np.exp(spreads - whole).sum(axis=0)[ranked.scores >= ranked.scores[at]].max()
        if question is None and not heaviest < _HEAVIEST:
            return
        plan = replace(plan, shares=np.exp(means - whole).max(axis=1))
    elif not whole[at] - log_least < 0.5 + _DEEPEST * ranked.spreads[at] / ranked.values[at]:
        return
    given, n = (comparison, bytecodes, question), len(comparison.models[0].table)
    run_pass(*given, plan, state, listed, n_threads)
    listed = listed[state["variation"][listed] < _MOST_VARIATION]
    for turn in range(_ROUNDS):
        if len(listed := _unsettled(state, listed)) < _FEWEST_ROWS // 2:
            return
        # Most rows are settled against a small panel, and the rest go round with a larger one.
        reach = np.quantile(state["variation"][listed], 1 - 0.1 ** (turn + 1)) * 1.2 ** (turn + 1)
        run_pass(
            *given, _with_panel(plan, ranked, state, listed, reach, n), state, listed, n_threads
        )


@np.errstate(all="ignore")
def central_ends(
    comparison: Comparison,
    bytecodes: list[Bytecode],
    rows: int,
    tail: float,
    atoms: Sequence[Floats],
    n_threads: int,
) -> Floats | None:
    """(m, 2) where each of the predictive distribution's tails is ``tail``, unless a row fails."""
    if not _can_pass(bytecodes, rows):
        return None
    plan = replace(Plan.of(comparison, bytecodes, np.zeros(rows, np.intp)), only_quantiles=True)
    state, listed = _fresh_state(rows), np.arange(rows)
    state["usual"] = logit(tail)
    for _ in range(1 + _ROUNDS):
        run_pass(comparison, bytecodes, None, plan, state, listed, n_threads)
        plan = replace(
            plan, members=listed[:0], place_of=listed[:0], columns=(listed[:0], listed[:0])
        )
        if not len(listed := _unsettled(state, listed)):
            break
    near = _is_near(atoms, state, plan.scale, bytecodes[0].whole_numbers)
    return None if (np.isnan(state["ess"]) | near).any() else np.array(state["ends"])
