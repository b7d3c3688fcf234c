"""Which levels of a column get an effect of their own.

Keeping only the commonest would favour the training rows, whose own presence made their levels
common. So all are kept where they fit. Otherwise a level is kept where its hash is small, which a
new row's is as often as a training row's, or where it is so common that one row does not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Booleans, Indices
from cbma.tabular._reading.hashes import Hashes

_ANY_HASH = np.iinfo(np.uint64).max
# A level with this many rows is common. Its hash moves that by up to half, so that few levels can
# be at their limit.
_COMMON_ROWS = 100


@dataclass(frozen=True)
class LevelEffects:
    #: The training rows' levels that have an effect, in rising order.
    kept: Hashes
    #: Any other level with a hash up to this would have one, had the training rows held it.
    greatest_hash: int

    def locate(self, levels: Hashes) -> tuple[Indices, Booleans]:
        """Each level's place in ``kept``, or -1; and whether it has an effect that is unseen."""
        places = np.minimum(self.kept.searchsorted(levels), len(self.kept) - 1)
        found = self.kept[places] == levels
        return np.where(found, places, -1), ~found & (levels <= self.greatest_hash)


def _shares(sizes: Sequence[int], room: int) -> int:
    """The most levels that a column may keep, such that columns with fewer keep all of theirs."""
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > room:
            return max(room // (len(sizes) - done), 2)
        room -= size
    return max(sizes, default=0)


def _thinned(levels: Hashes, counts: Indices, most: int) -> LevelEffects:
    if len(levels) <= most:
        return LevelEffects(levels, _ANY_HASH)
    commonness = counts / (0.5 + (levels % 1024) / 1024)
    common = commonness > max(_COMMON_ROWS, np.sort(commonness)[-most])
    by_hash = np.flatnonzero(~common)[: most - np.count_nonzero(common)]
    common[by_hash] = True
    return LevelEffects(levels[common], int(levels[by_hash[-1]]))


def choose_effects(
    training: Hashes, room: int | None, reference: Hashes | None
) -> tuple[LevelEffects, ...]:
    """``training`` is (n, columns), and ``room`` how many effects fit, or None for any number.
    Given ``reference`` rows, the rule comes from those alone."""
    seen = [np.unique(column) for column in training.T]
    if room is None:
        return tuple(LevelEffects(levels, _ANY_HASH) for levels in seen)
    rows = training if reference is None else reference
    columns = [np.unique(column, return_counts=True) for column in rows.T]
    most = _shares([len(levels) for levels, _ in columns], room)
    rules = [_thinned(levels, counts, most) for levels, counts in columns]
    return tuple(
        LevelEffects(np.union1d(rule.kept, own[own <= rule.greatest_hash]), rule.greatest_hash)
        for rule, own in zip(rules, seen, strict=True)
    )
