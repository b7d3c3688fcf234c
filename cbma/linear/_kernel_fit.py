"""The conjugate algebra of one covariance kernel, for every signal strength g and response.

Whiten the rows by w, and centre the kernel about their weighted mean, which leaves the flat mean
to itself. If the centred kernel is B diag(e) B' with orthogonal columns B_j, and has eigenvalues l,

    hat matrix      H = w w' / w'w + B diag(e gain) B',    gain = g / (1 + g l)
    log evidence    sum log w - (log w'w + sum log(1 + g l) + (n - 1) log S) / 2,    S = z'(I - H)z.

For features, B is the features on their principal axes and e = 1. For a full kernel matrix, B holds
its eigenvectors and e = l. Either way a new row has coordinates c along B, and its predictive mean
is b'z, where b = w w_new / w'w + B (gain c).
"""

from dataclasses import dataclass, replace

import numpy as np

from cbma._input.arrays import Floats
from cbma.linear._covariances import Covariance
from cbma.linear._scaling import Scaled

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
        kernel = self.covariance
        features, unseen = kernel.features(rows), kernel.unseen_variance(rows)
        if self.anchors is None:
            return features, unseen
        if self.projection is not None:
            projected = kernel.of_distance(rows, self.anchors) @ self.projection
            return np.hstack([features, projected]), unseen
        covariances = features @ kernel.features(self.anchors).T
        variances = np.square(features).sum(axis=1) + unseen
        if kernel.length is None:
            return covariances, variances
        return covariances + kernel.of_distance(rows, self.anchors), variances + 1


@dataclass(frozen=True)
class Spectrum:
    embedding: Embedding
    #: (n,) w
    whitening: Floats
    #: The weighted mean of the embedded training rows.
    centre: Floats
    #: The principal axes of the features, or the eigenvectors of the kernel matrix.
    axes: Floats
    eigenvalues: Floats
    #: (n, r) B, until the kernel has its own copy.
    basis: Floats

    @classmethod
    def of(cls, embedding: Embedding, rows: Scaled) -> "Spectrum":
        w, (embedded, _) = embedding.covariance.whitening(rows), embedding(rows)
        shares = w**2 / (w @ w)
        centre = shares @ embedded
        embedded -= centre
        if embedding.is_full:
            embedded -= (embedded @ shares)[:, None]
            eigenvalues, axes = np.linalg.eigh(embedded * np.outer(w, w))
            return cls(embedding, w, centre, axes, np.maximum(eigenvalues, 0), axes)
        embedded *= w[:, None]
        eigenvalues, axes = np.linalg.eigh(embedded.T @ embedded)
        return cls(embedding, w, centre, axes, np.maximum(eigenvalues, 0), embedded @ axes)

    def without_basis(self) -> "Spectrum":
        return replace(self, basis=np.empty((0, 0)))

    def gains(self, signals: Floats) -> Floats:
        """(G, r)"""
        return np.asarray(signals[:, None] / (1 + signals[:, None] * self.eigenvalues))

    def fit(self, z: Floats, signals: Floats) -> "KernelFits":
        """``z`` is (responses, n)."""
        w, total, gains = self.whitening, self.whitening @ self.whitening, self.gains(signals)
        hat = gains * self.eigenvalues if self.embedding.is_full else gains
        means = z @ w**2 / total
        centred = w * (z - means[:, None])
        effects = centred @ self.basis
        shrunk = (hat[:, None] * effects).reshape(len(hat) * len(z), -1)
        residuals = centred - (shrunk @ self.basis.T).reshape(len(hat), *z.shape)
        log_determinants = np.log1p(signals[:, None] * self.eigenvalues).sum(axis=1) + np.log(total)
        return KernelFits(
            means=means,
            coefficients=gains[:, None] * effects,
            residuals=residuals,
            complements=1 - w**2 / total - hat @ np.square(self.basis).T,
            squares=np.einsum("gti,ti->gt", residuals, centred),
            log_constants=np.log(w).sum() - log_determinants / 2,
        )

    def place(self, rows: Scaled, signals: Floats) -> tuple[Floats, Floats, Floats]:
        """For new rows: (m,) their whitening, (m, r) c, and (G, m) their predictive variances,
        in units of their own noise's."""
        w, (embedded, own) = self.whitening, self.embedding(rows)
        new_w, total = self.embedding.covariance.whitening(rows), w @ w
        embedded -= self.centre
        if self.embedding.is_full:
            shares = w**2 / total
            lift = embedded @ shares
            own = own - 2 * lift - self.centre @ shares
            embedded -= lift[:, None]
            embedded *= w
        coordinates = new_w[:, None] * (embedded @ self.axes)
        explained = self.gains(signals) @ np.square(coordinates).T
        if self.embedding.is_full:
            explained *= -signals[:, None]
        return new_w, coordinates, 1 + new_w**2 * (1 / total + signals[:, None] * own) + explained


@dataclass(frozen=True)
class KernelFits:
    """One kernel's models, for G signal strengths and T responses."""

    #: (T,) and (G, T, r): a new row's mean is the first, plus c / w_new times the second.
    means: Floats
    coefficients: Floats
    #: (G, T, n) (I - H) z, and (G, n) the diagonal of I - H.
    residuals: Floats
    complements: Floats
    #: (G, T) S
    squares: Floats
    #: (G,) the log evidence without its power of S and the Jacobians.
    log_constants: Floats
