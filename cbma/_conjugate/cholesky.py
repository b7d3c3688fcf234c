"""The conjugate algebra of a covariance at a signal of 1, which needs only a Cholesky factor."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import lapack

from cbma._conjugate.decomposition import Decomposition, SignalFits
from cbma._input.arrays import Floats, Indices, row_blocks
from cbma._runtime.call import with_progress

# The greatest prior variance, over the noise's, that leaves a fit five of float64's digits.
_MOST_VARIANCE = 1e11
# A triangle is multiplied this many columns at a time.
_PANEL = 128


def _require_digits(variances: Floats) -> None:
    if not variances.max(initial=0) <= _MOST_VARIANCE:
        raise np.linalg.LinAlgError("A prior variance is too great for float64.")


def _factor(matrix: Floats) -> Floats:
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return np.asarray(root)


def cholesky(covariance: Floats) -> Floats:
    """The lower factor, in place, from the upper triangle. Raises ``LinAlgError`` where few
    digits would be left."""
    _require_digits(covariance.diagonal())
    return _factor(covariance)


def solve(matrix: Floats, right: Floats) -> Floats:
    """For a positive definite matrix."""
    return np.asarray(lapack.dpotrs(_factor(matrix.copy()), right, lower=True)[0])


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, which it overwrites."""
    upper = inverse_transpose(_factor(matrix))
    return np.asarray(upper @ upper.T)


def inverse_transpose(root: Floats) -> Floats:
    """Of a lower triangle, in its place."""
    return np.asarray(lapack.dtrtri(root, lower=True, overwrite_c=True)[0].T)


def times_upper(rows: Floats, upper: Floats) -> Floats:
    """rows @ upper, in half the time. SciPy's trmm would keep other threads from running."""
    product = np.empty((len(rows), len(upper)))
    for stop in range(_PANEL, len(upper) + _PANEL, _PANEL):
        panel = slice(stop - _PANEL, stop)
        np.matmul(rows[:, :stop], upper[:stop, panel], out=product[:, panel])
    return product


def _times_lower(rows: Floats, lower: Floats) -> Floats:
    product = np.empty((len(rows), len(lower)))
    for start in range(0, len(lower), _PANEL):
        panel = slice(start, start + _PANEL)
        np.matmul(rows[:, start:], lower[start:, panel], out=product[:, panel])
    return product


@dataclass(frozen=True)
class Factor(Decomposition):
    #: An upper triangle, which takes an embedded row toward its coordinates.
    axes: Floats
    log_constant: float

    def gains(self, signals: Floats) -> Floats:
        return np.ones((1, len(self.axes)))

    def for_new_rows(self) -> Self:
        return replace(self, basis=np.empty((0, 0)), room=None)

    def _fits(self, means: Floats, *of_signal: Floats) -> SignalFits:
        coefficients, residuals, complements, squares = (part[None] for part in of_signal)
        complements, constants = np.maximum(complements, 1e-16), np.array([self.log_constant])
        return SignalFits(means, coefficients, residuals, complements, squares, constants)


@dataclass(frozen=True)
class FullFactor(Factor):
    """Rows come as covariances k with the training rows. If those have C = L L', noise included,
    then ``axes`` is L'^-1. With v = L^-1 k and o = L^-1 1,

        c = w_new (v + o (1 - o'v) / o'o - L' w^2 / w'w),    B = diag(1 / w) L'^-1.
    """

    cancels: ClassVar[bool] = True
    #: o, and L' w^2 / w'w.
    ones: Floats
    centre: Floats

    @classmethod
    def of(cls, covariance: Floats, w: Floats) -> "FullFactor":
        """Overwrites ``covariance``, which is that of the signal."""
        covariance.flat[:: len(w) + 1] += 1 / w**2
        root = cholesky(covariance)
        centre, log_root = w**2 / (w @ w) @ root, np.log(root.diagonal()).sum()
        axes = inverse_transpose(root)
        ones = axes.sum(axis=0)
        return cls(w, axes / w[:, None], axes, -log_root - np.log(ones @ ones) / 2, ones, centre)

    def fit(self, z: Floats, signals: Floats) -> SignalFits:
        (means, centred), unit = self._centred(z), self.ones / np.sqrt(self.ones @ self.ones)
        effects = centred @ self.basis
        free = effects - np.outer(effects @ unit, unit)
        complements = np.vecdot(self.basis, self.basis) - np.square(self.basis @ unit)
        return self._fits(means, effects, free @ self.basis.T, complements, np.vecdot(free, free))

    def blocks(self, rows: Indices, signal: float) -> Floats:
        basis = self.basis[rows]
        of_mean = (basis @ self.ones)[..., None] / np.linalg.norm(self.ones)
        return np.asarray(basis @ basis.mT - of_mean * of_mean.mT)

    def project(
        self, embedded: Floats, own: Floats, new_w: Floats, signals: Floats
    ) -> tuple[Floats, Floats]:
        v, total = times_upper(embedded, self.axes), self.ones @ self.ones
        of_mean = 1 - v @ self.ones
        unknown = np.maximum(own - np.vecdot(v, v), 0) + of_mean**2 / total
        parts = np.column_stack([of_mean / total, -np.ones(len(v))])
        v += np.matmul(parts, np.array([self.ones, self.centre]), out=embedded)
        v *= new_w[:, None]
        return v, 1 + (new_w**2 * unknown)[None]

    def loadings(self, coordinates: Floats, signal: Floats) -> Floats:
        """B c. It leaves out what the training rows do not span, which a sum averages away."""
        crosses = _times_lower(coordinates, self.axes.T)
        crosses /= self.whitening
        return crosses


@dataclass(frozen=True)
class FeatureFactor(Factor):
    """Rows come as features. If F holds them centred and whitened, and I + F'F = L L', then
    ``axes`` is L'^-1 and B = F L'^-1. A new row's c is the same product of its own features."""

    centre: Floats

    @classmethod
    def of(cls, embedded: Floats, w: Floats, n_threads: int) -> "FeatureFactor":
        """Overwrites ``embedded``."""
        (rows, width), total = embedded.shape, w @ w
        centre, blocks = w**2 / total @ embedded, row_blocks(rows, width, 640)

        def gram(block: slice) -> Floats:
            features = embedded[block]
            features -= centre
            features *= w[block, None]
            _require_digits(np.vecdot(features, features))
            return np.asarray(features.T @ features)

        root = _factor(sum(with_progress(gram, blocks, n_threads), np.eye(width)))
        log_constant = np.log(w).sum() - np.log(root.diagonal()).sum() - np.log(total) / 2
        axes = inverse_transpose(root)
        turned = with_progress(lambda block: times_upper(embedded[block], axes), blocks, n_threads)
        for block, basis in zip(blocks, turned, strict=True):
            embedded[block] = basis
        return cls(w, embedded, axes, log_constant, centre)

    def fit(self, z: Floats, signals: Floats) -> SignalFits:
        (means, centred), w = self._centred(z), self.whitening
        effects = centred @ self.basis
        residuals, slopes = centred - effects @ self.basis.T, effects @ self.axes.T
        complements = 1 - w**2 / (w @ w) - np.vecdot(self.basis, self.basis)
        # The penalty is added, since z'r would cancel where the fit is nearly perfect.
        squares = np.vecdot(residuals, residuals) + np.vecdot(slopes, slopes)
        return self._fits(means, effects, residuals, complements, squares)

    def project(
        self, embedded: Floats, own: Floats, new_w: Floats, signals: Floats
    ) -> tuple[Floats, Floats]:
        embedded -= self.centre
        coordinates = times_upper(embedded, self.axes)
        coordinates *= new_w[:, None]
        unknown = new_w**2 * (1 / (self.whitening @ self.whitening) + own)
        return coordinates, 1 + (unknown + np.vecdot(coordinates, coordinates))[None]

    def loadings(self, coordinates: Floats, signal: Floats) -> Floats:
        return coordinates
