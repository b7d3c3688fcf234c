"""Rows as one covariance sees them."""

from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Floats
from cbma.tabular._covariances import Covariance
from cbma.tabular._scaling import Scaled

# Keeps the landmarks' correlations invertible where some of them coincide.
_JITTER = 1e-8


@dataclass(frozen=True)
class Embedding:
    """Rows as features; or, with no ``projection``, as covariances with the ``anchors``."""

    covariance: Covariance
    anchors: Scaled | None = None
    #: The Nyström map from covariances with the anchors to features.
    projection: Floats | None = None

    @classmethod
    def of(cls, covariance: Covariance, rows: Scaled, landmarks: Scaled | None) -> "Embedding":
        if covariance.length is None:
            curves = covariance.knots * np.count_nonzero(covariance.curves)
            wide = landmarks is None and rows.positions.shape[1] + curves > len(rows.numbers)
            return cls(covariance, rows if wide else None)
        if landmarks is None:
            return cls(covariance, rows)
        values, vectors = np.linalg.eigh(covariance.of_distance(landmarks, landmarks))
        return cls(covariance, landmarks, vectors / np.sqrt(np.maximum(values, 0) + _JITTER))

    @property
    def is_full(self) -> bool:
        return self.anchors is not None and self.projection is None

    def __call__(self, rows: Scaled) -> tuple[Floats, Floats]:
        """Also (m,) each row's prior variance: for features, only the part that they leave out."""
        covariance = self.covariance
        features, unseen = covariance.features(rows), covariance.unseen_variance(rows)
        if self.anchors is None:
            return features, unseen
        if self.projection is not None:
            projected = covariance.of_distance(rows, self.anchors) @ self.projection
            return np.hstack([features, projected]), unseen
        covariances = features @ covariance.features(self.anchors).T
        variances = np.square(features).sum(axis=1) + unseen
        if covariance.length is None:
            return covariances, variances
        return covariances + covariance.of_distance(rows, self.anchors), variances + 1
