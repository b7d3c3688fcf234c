"""Rows as one covariance sees them."""

from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Floats
from cbma.tabular._covariances import Covariance
from cbma.tabular._scaled import Scaled, matern

# Keeps the landmarks' correlations invertible where some of them coincide.
_JITTER = 1e-8


@dataclass(frozen=True)
class Embedding:
    """Rows as features; or, where ``is_full``, as covariances with the training rows."""

    covariance: Covariance
    #: The training rows where it is full; else any landmarks.
    anchors: Scaled | None = None
    #: The Nyström map from correlations with the landmarks to features.
    projection: Floats | None = None

    @classmethod
    def of(cls, covariance: Covariance, rows: Scaled, landmarks: Scaled | None) -> "Embedding":
        if covariance.width(rows) > len(rows) and (
            landmarks is None or rows.numbers.shape[1] > len(rows)
        ):
            return cls(covariance, rows)
        if covariance.length is None:
            return cls(covariance)
        if landmarks is None:
            return cls(covariance, rows)
        values, vectors = np.linalg.eigh(matern(landmarks.distances(landmarks) / covariance.length))
        return cls(covariance, landmarks, vectors / np.sqrt(np.maximum(values, 0) + _JITTER))

    @property
    def is_full(self) -> bool:
        return self.anchors is not None and self.projection is None

    def __call__(self, rows: Scaled) -> tuple[Floats, Floats]:
        """Also (m,) each row's prior variance: for features, only the part that they leave out."""
        covariance = self.covariance
        if self.anchors is None:
            return covariance.features(rows)
        if covariance.length is None:
            return covariance.products(rows, self.anchors)
        correlations = matern(rows.distances(self.anchors) / covariance.length)
        if self.projection is not None:
            features, unseen = covariance.features(rows)
            return np.hstack([features, correlations @ self.projection]), unseen
        products, variances = covariance.products(rows, self.anchors)
        return np.add(products, correlations, out=products), variances + 1
