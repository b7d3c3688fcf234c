"""The conjugate algebra of one covariance, by its Cholesky factor or by its spectrum.

Whiten the rows by w, and let H be the hat matrix, with a flat prior on the mean. A new row has
coordinates c along a basis B, and its predictive mean is b'z, where

    b = w w_new / w'w + B (gain c).

Whiten the rows by w, and centre the covariance about their weighted mean, which leaves the flat
mean to itself. If the centred covariance is B diag(e) B' with orthogonal columns B_j, and has
eigenvalues l,

    hat matrix      H = w w' / w'w + B diag(e gain) B',    gain = g / (1 + g l)
    log evidence    sum log w - (log w'w + sum log(1 + g l) + (n - 1) log S) / 2,    S = z'(I - H)z.

For features, B is the features on their principal axes and e = 1. For a full covariance matrix, B
holds its eigenvectors and e = l.

Let V be the inverse of its cluster's block of I - H. The row's error is then (V r)_i, with variance
V_ii. So it is scored as a row with a_i = 1 / V_ii and r_i = (V r)_i / V_ii would be.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import lapack

from cbma._input.arrays import Floats, Indices, row_blocks
from cbma._runtime.call import with_progress
from cbma._runtime.resources import require_memory

# The greatest prior variance, over the noise's, that leaves a fit five of float64's digits.
_MOST_VARIANCE = 1e11
# A triangle is multiplied this many columns at a time.
_PANEL = 128
# A cluster that holds every row has a singular block.
_JITTER = 1e-13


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


@dataclass(frozen=True)
class Spectrum(Decomposition):
    #: Whether rows come as covariances with the training rows, and not as features.
    is_full: bool
    #: The weighted mean of the embedded training rows.
    centre: Floats
    #: The principal axes of the features, or the eigenvectors of the covariance matrix.
    axes: Floats
    eigenvalues: Floats

    @classmethod
    def of(cls, embedded: Floats, w: Floats, is_full: bool) -> "Spectrum":
        """Overwrites ``embedded``."""
        shares = w**2 / (w @ w)
        centre = shares @ embedded
        if is_full:
            embedded -= centre
            embedded -= (embedded @ shares)[:, None]
            # The mean's direction gets an eigenvalue well below zero. Left at zero, its rounding
            # times a strong signal would swamp the complements.
            embedded -= (1 + np.trace(embedded) / len(w)) / (w @ w)
            embedded *= w
            embedded *= w[:, None]
            eigenvalues, axes = np.linalg.eigh(embedded)
            return cls(w, axes, is_full, centre, axes, np.maximum(eigenvalues, 0))
        blocks, gram = row_blocks(*embedded.shape), np.zeros((len(centre), len(centre)))
        for block in blocks:
            features = embedded[block]
            features -= centre
            features *= w[block, None]
            gram += features.T @ features
        eigenvalues, axes = np.linalg.eigh(gram)
        for block in blocks:
            embedded[block] = embedded[block] @ axes
        return cls(w, embedded, is_full, centre, axes, np.maximum(eigenvalues, 0))

    def for_new_rows(self) -> "Spectrum":
        """Its axes also centre and whiten a covariance."""
        axes, w = self.axes, self.whitening
        if self.is_full:
            axes = axes * w[:, None]
            axes -= np.outer(w**2 / (w @ w), axes.sum(axis=0))
        return replace(self, axes=axes, basis=np.empty((0, 0)), room=None)

    def gains(self, signals: Floats) -> Floats:
        return np.asarray(signals[:, None] / (1 + signals[:, None] * self.eigenvalues))

    def hat_gains(self, signals: Floats) -> Floats:
        return self.gains(signals) * (self.eigenvalues if self.is_full else 1)

    def fit(self, z: Floats, signals: Floats) -> SignalFits:
        w, total, gains = self.whitening, self.whitening @ self.whitening, self.gains(signals)
        hat, (means, centred) = self.hat_gains(signals), self._centred(z)
        effects = centred @ self.basis
        shrunk = (hat[:, None] * effects).reshape(len(hat) * len(z), -1)
        residuals, complements = np.empty((len(hat), *z.shape)), np.empty((len(hat), len(w)))
        for block in row_blocks(*self.basis.shape):
            fitted = (self.basis[block] @ shrunk.T).T.reshape(len(hat), len(z), -1)
            residuals[:, :, block] = centred[:, block] - fitted
            leverages = (np.square(self.basis[block]) @ hat.T).T
            complements[:, block] = 1 - w[block] ** 2 / total - leverages
        # The penalty is added, since z'r would cancel where the fit is nearly perfect.
        penalties = (hat * gains / signals[:, None]) @ np.square(effects).T
        squares = np.einsum("gti,gti->gt", residuals, residuals) + penalties
        log_determinants = np.log1p(signals[:, None] * self.eigenvalues).sum(axis=1) + np.log(total)
        return SignalFits(
            means=means,
            coefficients=gains[:, None] * effects,
            residuals=residuals,
            complements=np.maximum(complements, 1e-16, out=complements),
            squares=squares,
            log_constants=np.log(w).sum() - log_determinants / 2,
        )

    def project(
        self, embedded: Floats, own: Floats, new_w: Floats, signals: Floats
    ) -> tuple[Floats, Floats]:
        w, total = self.whitening, self.whitening @ self.whitening
        embedded -= self.centre
        if self.is_full:
            shares = w**2 / total
            own = own - 2 * (embedded @ shares) - self.centre @ shares
        coordinates = embedded @ self.axes
        if (new_w != 1).any():
            coordinates *= new_w[:, None]
        explained = self.gains(signals) @ np.square(coordinates, out=embedded).T
        if self.is_full:
            explained *= -signals[:, None]
        unknown = new_w**2 * (1 / total + signals[:, None] * own) + explained
        return coordinates, 1 + np.maximum(unknown, 0)

    def loadings(self, coordinates: Floats, signal: Floats) -> Floats:
        """A full covariance is projected on the training rows."""
        gains = self.gains(signal)[0]
        if self.is_full:
            seen = self.eigenvalues > 1e-9 * self.eigenvalues.max()
            gains = np.divide(gains, self.eigenvalues, out=np.zeros(len(gains)), where=seen)
        return np.asarray(coordinates * np.sqrt(gains))


def _by_size(clusters: Indices, width: int) -> Iterator[Indices]:
    """(clusters, size) the rows of some clusters of one size."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)[clusters[order]]
    for size in np.unique(sizes).tolist():
        what, cells = f"Leaving out a cluster of {size:,} rows", size * (min(size, width) + width)
        require_memory(32.0 * cells, what, "Use a sample of its rows.")
        rows = order[sizes == size].reshape(-1, size)
        yield from (rows[run] for run in row_blocks(len(rows), cells, 1))


def by_cluster(
    parts: Decomposition, signal: float, residuals: Floats, complements: Floats, clusters: Indices
) -> tuple[Floats, Floats]:
    """From one smoother's (T, n) r and (n,) a, their values given the other clusters."""
    errors, variances = np.empty(residuals.shape), np.empty(len(clusters))
    for rows in _by_size(clusters, width := 1 + parts.basis.shape[1]):
        own = residuals.T[rows]
        if rows.shape[1] <= width:
            V = np.linalg.inv(parts.blocks(rows, signal) + _JITTER * np.eye(rows.shape[1]))
            own, variances[rows] = V @ own, V.diagonal(axis1=1, axis2=2)
        else:
            # Woodbury's identity: with H = U U', V = I + U (I - U'U)^-1 U'.
            U = parts.hat_roots(rows, signal)
            pushed = U @ np.linalg.inv((1 + _JITTER) * np.eye(width) - U.mT @ U)
            own, variances[rows] = own + pushed @ (U.mT @ own), 1 + np.vecdot(pushed, U)
        errors[:, rows] = own.transpose(2, 0, 1)
    complements = np.clip(1 / variances, 1e-16, complements)
    return errors * complements, complements
