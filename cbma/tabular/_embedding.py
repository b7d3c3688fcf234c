"""Rows as one covariance sees them, and the pass that fits each covariance in turn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from cbma._conjugate.spectrum import Spectrum
from cbma._input.arrays import Floats, row_blocks
from cbma._runtime.call import progress_bar
from cbma._runtime.memory import require_memory
from cbma._runtime.threads import map_in_threads
from cbma.tabular._covariances import Covariance
from cbma.tabular._scaling.scaled import Scaled, matern

#: Keeps the landmarks' correlations invertible where some of them coincide.
JITTER = 1e-8
# A fit that holds more than this is slow enough to watch for Ctrl-C, and frees what it rules out.
_FREED_BYTES = 3e7
# Threads are only added while their fits hold less than this between them.
_MOST_THREADED_BYTES = 2e9

_Fit = TypeVar("_Fit")


class Embedded(NamedTuple):
    #: (m, width)
    values: Floats
    #: (m,) each row's prior variance: for features, only the part that they leave out.
    variances: Floats
    #: (m,) one over the noise's relative standard deviation.
    whitening: Floats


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
        values, vectors = np.linalg.eigh(matern(landmarks.distances(landmarks), covariance.length))
        return cls(covariance, landmarks, vectors / np.sqrt(np.maximum(values, 0) + JITTER))

    @property
    def is_full(self) -> bool:
        return self.anchors is not None and self.projection is None

    def __call__(self, views: Sequence[Scaled]) -> Embedded:
        rows = views[self.covariance.view]
        return Embedded(*self._embed(rows), self.covariance.whitening(rows))

    def _embed(self, rows: Scaled) -> tuple[Floats, Floats]:
        covariance = self.covariance
        if self.anchors is None:
            return covariance.features(rows)
        if covariance.length is None:
            return covariance.products(rows, self.anchors)
        distances = rows.distances(self.anchors)
        if self.projection is not None:
            features, unseen = covariance.features(rows, room := self.projection.shape[1])
            for block in row_blocks(*distances.shape):
                correlations = matern(distances[block], covariance.length)
                features[block, -room:] = correlations @ self.projection
            if covariance.is_spanned:
                projected = features[:, -room:]
                unseen += np.maximum(1 - np.vecdot(projected, projected), 0)
            return features, unseen
        products, variances = covariance.products(rows, self.anchors)
        for block in row_blocks(len(distances), distances.shape[1], 1):
            products[block] += matern(distances[block], covariance.length)
        return products, variances + 1


class Fitter(Protocol[_Fit]):
    def fit(self, embedding: Embedding, spectrum: Spectrum) -> _Fit: ...

    def narrowed(self, fit: _Fit) -> _Fit:
        """Without its arrays, where later fits have ruled all of its models out."""


def _fit_bytes(covariance: Covariance, rows: Scaled, landmarks: Scaled | None) -> float:
    """About the most that one covariance's fit holds at once."""
    width = covariance.width(rows)
    if covariance.length is not None:
        width += len(rows if landmarks is None else landmarks)
    rank = min(width, len(rows))
    # The numbers' lines and curves are made for both sides of a product, however wide they are.
    numbers = covariance.width(rows) - len(rows.effects.owners)
    return 8.0 * (len(rows) * (3 * rank + 3 * numbers * (width > rank) + 250) + 4 * rank**2)


def require_room_to_fit(size: float, rows: Scaled) -> None:
    what = f"Fitting {len(rows):,} rows of {rows.effects.places.shape[1]:,} columns"
    require_memory(size, what, "Use fewer columns, or a sample of the rows.")


def fit_each(
    covariances: Sequence[Covariance],
    views: Sequence[Scaled],
    landmarks: Sequence[Scaled | None],
    fitter: Fitter[_Fit],
    n_threads: int,
) -> list[_Fit]:
    """``views`` and ``landmarks`` have an entry for each view."""
    largest = max(_fit_bytes(c, views[c.view], landmarks[c.view]) for c in covariances)
    n_threads = max(1, min(n_threads, int(_MOST_THREADED_BYTES / largest)))
    require_room_to_fit(largest * (n_threads + 1), views[0])
    fits: dict[int, _Fit] = {}

    def fit(index: int) -> None:
        covariance = covariances[index]
        embedding = Embedding.of(covariance, views[covariance.view], landmarks[covariance.view])
        values, _, w = embedding(views)
        fits[index] = fitter.fit(embedding, Spectrum.of(values, w, embedding.is_full))
        advance(1)
        if largest > _FREED_BYTES:
            for earlier in list(fits):
                fits[earlier] = fitter.narrowed(fits[earlier])

    with progress_bar(len(covariances), None, "steps") as advance:
        map_in_threads(fit, range(len(covariances)), n_threads, largest > _FREED_BYTES)
    for rows in (*views, *filter(None, landmarks)):
        rows.forget_distances()
    return [fits.pop(index) for index in range(len(covariances))]
