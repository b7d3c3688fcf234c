"""The conjugate algebra of one covariance, for every signal strength g and response.

Whiten the rows by w, and centre the covariance about their weighted mean, which leaves the flat
mean to itself. If the centred covariance is B diag(e) B' with orthogonal columns B_j, and has
eigenvalues l,

    hat matrix      H = w w' / w'w + B diag(e gain) B',    gain = g / (1 + g l)
    log evidence    sum log w - (log w'w + sum log(1 + g l) + (n - 1) log S) / 2,    S = z'(I - H)z.

For features, B is the features on their principal axes and e = 1. For a full covariance matrix, B
holds its eigenvectors and e = l.
"""

from dataclasses import dataclass, replace

import numpy as np

from cbma._conjugate.decomposition import Decomposition, SignalFits
from cbma._input.arrays import Floats, row_blocks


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
        return replace(self, axes=axes, basis=np.empty((0, 0)))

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
