"""The learned covariance, and rows as it sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cbma._conjugate.cholesky import (
    Factor,
    FeatureFactor,
    FullFactor,
    cholesky,
    inverse_transpose,
    times_upper,
)
from cbma._conjugate.packing import basis_room
from cbma._input.arrays import Floats, Indices, row_blocks
from cbma._runtime.call import with_progress
from cbma.tabular._embedding import JITTER, Embedded, require_room_to_fit
from cbma.tabular._learning.columns import Columns
from cbma.tabular._learning.terms import MOST_LOG_NOISE, Distance, Terms
from cbma.tabular._scaling.scaled import Scaled

#: In a long table, the covariance of distance is projected on this many rows of X.
LEARNED_LANDMARKS = 600


@dataclass(frozen=True)
class Learned:
    """It stands where a covariance of the fixed space would, with one strength of signal."""

    kind: ClassVar[str] = "learned"
    signals: ClassVar[Floats] = np.ones(1)
    log_priors: ClassVar[Floats] = np.zeros(1)
    most_log_whitening: ClassVar[float] = MOST_LOG_NOISE / 2
    columns: Columns
    theta: Floats
    #: The training rows that it was learned from, and what each one's residual is multiplied by.
    subsample: Indices
    corrections: Floats

    def model_names(self, responses: Sequence[str]) -> list[str]:
        return [f"{self.kind}, {response}" for response in responses]

    def for_new_clusters(self, views: Sequence[Scaled], clusters: Indices) -> "Learned":
        """With no noise that follows what a cluster's rows all share. A cluster that is left out
        would keep the noise that was learned from it, which a new one cannot have."""
        noise = self.columns.inputs(views).noise
        first = np.unique(clusters, return_index=True)[1][clusters]
        is_shared, theta = (noise == noise[first]).all(axis=0), self.theta.copy()
        theta[len(theta) - len(is_shared) :][is_shared] = 0
        return replace(self, theta=theta)

    def terms(self, views: Sequence[Scaled]) -> Terms:
        return Terms.at(self.columns, self.columns.inputs(views), self.theta)

    def decompose(
        self, views: Sequence[Scaled], landmarks: Sequence[Scaled] | None, n_threads: int
    ) -> tuple["LearnedEmbedding", Factor]:
        """Of these training rows. Raises ``LinAlgError`` where float64 cannot hold it."""
        if landmarks is None:
            terms = self.terms(views)
            full = FullEmbedding(self, terms.distance, terms.features())
            values, _, w = full.of_terms(terms)
            return full, FullFactor.of(values, w)
        marks, rows = self.terms(landmarks), len(views[0])
        width = marks.features().shape[1] + len(landmarks[0])
        # The basis in both precisions.
        require_room_to_fit(12.0 * width * (rows + width), views[0])
        among = marks.distance.covariances(marks.distance)
        among.flat[:: len(among) + 1] *= 1 + JITTER
        embedding = LandmarkEmbedding(self, marks.distance, inverse_transpose(cholesky(among)))
        room, w = basis_room(rows, width), np.empty(rows)
        values = room[:, 1 : 1 + width]
        blocks = row_blocks(rows, width)
        parts = with_progress(
            lambda own: embedding([v.take(own) for v in views]), blocks, n_threads
        )
        for block, part in zip(blocks, parts, strict=True):
            values[block], _, w[block] = part
        return embedding, replace(FeatureFactor.of(values, w, n_threads), room=room)


@dataclass(frozen=True)
class FullEmbedding:
    """Rows as their covariances with the training rows."""

    covariance: Learned
    #: Of the training rows.
    distance: Distance
    features: Floats

    def __call__(self, views: Sequence[Scaled]) -> Embedded:
        return self.of_terms(self.covariance.terms(views))

    def of_terms(self, terms: Terms) -> Embedded:
        values, features = terms.distance.covariances(self.distance), terms.features()
        values += features @ self.features.T
        variances = np.vecdot(features, features) + terms.lines.unseen + self.distance.amplitude
        return Embedded(values, variances, terms.noise.variances**-0.5)


@dataclass(frozen=True)
class LandmarkEmbedding:
    """Rows as features, of which the last project the covariance of distance on the landmarks.

    What that leaves out of a row's variance joins its noise, as in the FITC approximation. Else
    a training row, which may be a landmark, would be better placed than a new row like it.
    """

    covariance: Learned
    #: Of the landmarks; and the inverse root of their covariances, an upper triangle.
    distance: Distance
    projection: Floats

    def __call__(self, views: Sequence[Scaled]) -> Embedded:
        terms = self.covariance.terms(views)
        projected = times_upper(terms.distance.covariances(self.distance), self.projection)
        left_out = np.maximum(self.distance.amplitude - np.vecdot(projected, projected), 0)
        features = np.concatenate([terms.features(), projected], axis=1)
        return Embedded(features, terms.lines.unseen, (terms.noise.variances + left_out) ** -0.5)


LearnedEmbedding = FullEmbedding | LandmarkEmbedding
