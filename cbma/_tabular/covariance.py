"""from_data's covariances, and rows as each of them sees them.

A model is z(y) = mean + f(x) + noise. f is a Gaussian process whose covariance is a sum of
``Terms``, times a strength of signal and the noise's variance. The terms' weights are learned from
y, or else are those of a few fixed covariances, which no y has any part in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cbma._conjugate.decomposition import (
    Decomposition,
    FeatureFactor,
    FullFactor,
    Spectrum,
    cholesky,
    inverse_transpose,
    times_upper,
)
from cbma._conjugate.packing import basis_room
from cbma._input.arrays import Floats, Indices, row_blocks
from cbma._runtime.call import with_progress
from cbma._runtime.resources import require_memory
from cbma._tabular.scaling import Scaled
from cbma._tabular.terms import KNOTS_IN_ALL, Columns, Distance, Terms

# studies/constants.py shows what these do.
# From a signal that is lost in the noise, to one that leaves an R^2 of 0.999.
SIGNALS: Floats = np.array([4.0**power for power in range(-2, 6)])
# For a y with almost no noise: about a curve, and about a straight line.
_PRECISE_CURVE, _PRECISE_LINE = 4.0 ** np.array([7, 9]), 4.0 ** np.array([8, 11, 14])
# Their prior weight, over that of the others. A precise y gains far more than this in evidence.
_PRECISE_PRIOR = 1e-10
#: In a long table, the Matérn term is projected on this many rows: if it is learned, and if fixed.
INDUCING_POINTS, FIXED_INDUCING_POINTS = 600, 300
# Keeps their covariances invertible where some of them coincide.
_JITTER = 1e-8


class Embedded(NamedTuple):
    #: (m, width)
    values: Floats
    #: (m,) each row's prior variance: for features, only the part that they leave out.
    variances: Floats
    #: (m,) one over the noise's relative standard deviation.
    whitening: Floats


def require_room_to_fit(size: float, rows: Scaled) -> None:
    what = f"Fitting {len(rows):,} rows of {len(rows.is_cycle):,} columns"
    require_memory(size, what, "Use fewer columns, or a sample of the rows.")


@dataclass(frozen=True)
class Covariance:
    kind: str
    columns: Columns
    theta: Floats
    signals: Floats = field(default_factory=lambda: np.ones(1))
    #: If it is learned: the training rows that it was learned from, and what each one's residual
    #: is multiplied by.
    subsample: Indices | None = None
    corrections: Floats | None = None
    #: Whether every training row is an inducing point. A new row then counts as one too.
    is_spanned: bool = False

    @property
    def is_learned(self) -> bool:
        return self.subsample is not None

    @property
    def log_priors(self) -> Floats:
        """For each signal."""
        return np.log(np.where(self.signals > SIGNALS[-1], _PRECISE_PRIOR, 1))

    def model_names(self, responses: Sequence[str]) -> list[str]:
        """In the order (signal, response)."""
        signals = [f", signal {g:.0f}" if g >= 1 else f", signal 1/{1 / g:g}" for g in self.signals]
        ends = [""] if self.is_learned else signals
        return [f"{self.kind}, {response}{end}" for end in ends for response in responses]

    def for_new_clusters(self, rows: Scaled, clusters: Indices) -> "Covariance":
        """With no noise that follows what a cluster's rows all share. A cluster that is left out
        would keep the noise that was learned from it, which a new one cannot have."""
        noise = self.columns.inputs(rows).noise
        first = np.unique(clusters, return_index=True)[1][clusters]
        is_shared, theta = (noise == noise[first]).all(axis=0), self.theta.copy()
        theta[len(theta) - len(is_shared) :][is_shared] = 0
        return replace(self, theta=theta)

    def terms(self, rows: Scaled) -> Terms:
        return Terms.at(self.columns, self.columns.inputs(rows), self.theta)

    def decompose(
        self, rows: Scaled, inducing: Scaled | None, n_threads: int
    ) -> tuple["Embedding", Decomposition]:
        """Of these training rows. Raises ``LinAlgError`` where float64 cannot hold it."""
        count, width = len(rows), self.columns.width(self.is_learned)
        has_distance = self.theta[-1 - len(self.columns.noise_centre)] > -np.inf
        is_full = has_distance or width > count if inducing is None else rows.plain.shape[1] > count
        if is_full:
            require_room_to_fit(8.0 * count * (4 * width + 6 * count), rows)
            terms = self.terms(rows)
            full = FullEmbedding(self, terms.distance, terms.features())
            values, _, w = full.of_terms(terms)
            return full, FullFactor.of(values, w) if self.is_learned else Spectrum.of(
                values, w, True
            )
        embedding = FeatureEmbedding(self)
        if inducing is not None and has_distance:
            points = inducing if self.is_learned else inducing.take(slice(FIXED_INDUCING_POINTS))
            among = (distance := self.terms(points).distance).covariances(distance)
            among.flat[:: len(among) + 1] *= 1 + _JITTER
            embedding = FeatureEmbedding(self, distance, inverse_transpose(cholesky(among)))
            width += len(points)
        # The basis in both precisions, and the decomposition's own square arrays.
        require_room_to_fit(width * (12.0 * count + 32 * width), rows)
        room, w, blocks = basis_room(count, width), np.empty(count), row_blocks(count, width)
        values = room[:, 1 : 1 + width]
        parts = with_progress(lambda block: embedding(rows.take(block)), blocks, n_threads)
        for block, part in zip(blocks, parts, strict=True):
            values[block], _, w[block] = part
        if self.is_learned:
            return embedding, replace(FeatureFactor.of(values, w, n_threads), room=room)
        return embedding, replace(Spectrum.of(values, w, False), room=room)


def fixed_covariances(rows: Scaled, is_long: bool, for_classes: bool) -> list[Covariance]:
    """``rows`` say which columns are curved or skewed. Under these weights a row's prior variance
    is about 1, however wide the table."""
    columns = Columns.of(rows)
    lines = replace(columns, curved=columns.curved[:0])
    if is_long:
        knots = min(columns.knots, KNOTS_IN_ALL // max(len(columns.curved), 1))
        columns = replace(columns, knots=knots) if knots >= 3 else lines

    def weighed(kind: str, own: Columns, precise: Floats, *weights: float) -> Covariance:
        line, curve, distance = weights
        each = ~columns.is_cycle | kind.endswith("cycles")
        each = each / each.sum()
        parts = line * each, curve * each[own.curved], [0], distance * each, [distance > 0]
        with np.errstate(divide="ignore"):
            theta = np.log(np.concatenate(parts))
        return Covariance(kind, own, theta, SIGNALS if for_classes else np.r_[SIGNALS, precise])

    fixed = [
        weighed("linear", replace(lines, is_bounded=False), _PRECISE_LINE, 1, 0, 0),
        weighed("smooth", columns, _PRECISE_CURVE, 0.3, 1, 1 / 9),
    ]
    if for_classes:
        # Rows of one unnamed subject lie close together, and only a short range can tell.
        fixed.append(weighed("smooth, short range", lines, SIGNALS[:0], 0.3, 0, 1))
    elif not np.array_equal(rows.plain, rows.logged):
        logged = replace(lines, share_of_log=np.ones(len(columns.share_of_log)))
        fixed.append(weighed("linear, logged columns", logged, SIGNALS[:0], 1, 0, 0))
    if columns.is_cycle.any():
        # A covariance of its own, so that a table with no such pattern loses nothing.
        fixed.append(weighed("smooth, with cycles", columns, SIGNALS[:0], 0.3, 1, 1 / 9))
    return fixed


@dataclass(frozen=True)
class FullEmbedding:
    """Rows as their covariances with the training rows."""

    covariance: Covariance
    #: Of the training rows.
    distance: Distance
    features: Floats

    def __call__(self, rows: Scaled) -> Embedded:
        return self.of_terms(self.covariance.terms(rows))

    def of_terms(self, terms: Terms) -> Embedded:
        values, features = terms.distance.covariances(self.distance), terms.features()
        values += features @ self.features.T
        variances = np.vecdot(features, features) + terms.lines.unseen + self.distance.amplitude
        return Embedded(values, variances, terms.noise.variances**-0.5)


@dataclass(frozen=True)
class FeatureEmbedding:
    """Rows as features, of which the last project any Matérn term on the inducing points.

    Under a learned covariance, what that leaves out of a row's variance joins its noise, as in the
    FITC approximation. Else a training row, which may be one of the points, would be better placed
    than a new row like it.
    """

    covariance: Covariance
    #: Of the inducing points; and the inverse root of their covariances, an upper triangle.
    distance: Distance | None = None
    projection: Floats | None = None

    def __call__(self, rows: Scaled) -> Embedded:
        terms = self.covariance.terms(rows)
        features, unseen, noise = terms.features(), terms.lines.unseen, terms.noise.variances
        if self.distance is not None and self.projection is not None:
            projected = times_upper(terms.distance.covariances(self.distance), self.projection)
            left_out = np.maximum(self.distance.amplitude - np.vecdot(projected, projected), 0)
            features = np.concatenate([features, projected], axis=1)
            unseen = unseen + left_out * self.covariance.is_spanned
            noise = noise + left_out * self.covariance.is_learned
        return Embedded(features, unseen, noise**-0.5)


Embedding = FullEmbedding | FeatureEmbedding
