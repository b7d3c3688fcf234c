"""What the models of one covariance need of it, however it was decomposed.

Whiten the rows by w, and let H be the hat matrix, with a flat prior on the mean. A new row has
coordinates c along a basis B, and its predictive mean is b'z, where

    b = w w_new / w'w + B (gain c).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from cbma._input.arrays import Floats, Indices


@dataclass(frozen=True)
class SignalFits:
    """One covariance's models, for G signal strengths and T responses."""

    #: (T,) and (G, T, r): a new row's mean is the first, plus c / w_new times the second.
    means: Floats
    coefficients: Floats
    #: (G, T, n) (I - H) z, and (G, n) the diagonal of I - H.
    residuals: Floats
    complements: Floats
    #: (G, T) S = z'(I - H)z
    squares: Floats
    #: (G,) the log evidence without its power of S and the Jacobians.
    log_constants: Floats


@dataclass(frozen=True)
class Decomposition(ABC):
    #: Whether the terms of b cancel, so that float32 cannot sum them.
    cancels: ClassVar[bool] = False
    #: (n,) w
    whitening: Floats
    #: (n, r) B, until the kernel has its own copy.
    basis: Floats
    #: The array that holds B from its second column, where the kernel may take that for its own.
    room: Floats | None = field(default=None, kw_only=True)

    @abstractmethod
    def gains(self, signals: Floats) -> Floats:
        """(G, r)"""

    @abstractmethod
    def fit(self, z: Floats, signals: Floats) -> SignalFits:
        """``z`` is (responses, n)."""

    def _centred(self, z: Floats) -> tuple[Floats, Floats]:
        """The weighted means, and z less those, whitened."""
        w = self.whitening
        means = z @ w**2 / (w @ w)
        return means, w * (z - means[:, None])

    def hat_gains(self, signals: Floats) -> Floats:
        """(G, r) with which H = w w' / w'w + B diag(these) B'."""
        return self.gains(signals)

    def hat_roots(self, rows: Indices, signal: float) -> Floats:
        """(sets, size, 1 + r) U with H = U U', for these (sets, size) training rows."""
        w = self.whitening[rows, None] / np.linalg.norm(self.whitening)
        return np.concatenate([w, self.basis[rows] * self.hat_gains(np.array([signal])) ** 0.5], 2)

    def blocks(self, rows: Indices, signal: float) -> Floats:
        """(sets, size, size) of I - H."""
        roots = self.hat_roots(rows, signal)
        return np.asarray(np.eye(rows.shape[1]) - roots @ roots.mT)

    @abstractmethod
    def for_new_rows(self) -> Self:
        """With only what the methods below need."""

    @abstractmethod
    def project(
        self, embedded: Floats, own: Floats, new_w: Floats, signals: Floats
    ) -> tuple[Floats, Floats]:
        """For rows with prior variances ``own``: (m, r) c, and (G, m) their predictive variances,
        in units of their own noise's. May overwrite ``embedded``."""

    @abstractmethod
    def loadings(self, coordinates: Floats, signal: Floats) -> Floats:
        """(m, factors) whose inner products are the covariances that the fit's uncertainty gives
        the rows, apart from that of the mean. ``signal`` is (1,)."""
