"""Fits under uneven noise that borrow the basis of the same features under even noise.

Rotating a long table's features onto their own axes is most of a fit, and only the complements need
it. An outline skips that. Its evidences and residuals are exact, and its complements are too small,
which is enough to rule a model out.

A complement is 1 / (1 + w^2 v), where v is the variance of the row's mean given the other rows. If
no row's noise has a variance above U >= 1, then v is at most U times what it is under even noise.
"""

from dataclasses import dataclass

import numpy as np

from cbma._conjugate.spectrum import Spectrum
from cbma._input.arrays import Floats, row_blocks


@dataclass(frozen=True)
class Outline(Spectrum):
    """Its ``basis`` is the even spectrum's, neither whitened nor rotated again."""

    #: (G, n) v under even noise, at the signals that will be fitted.
    even_variances: Floats
    greatest_noise: float

    @classmethod
    def beside(cls, even: Spectrum, even_variances: Floats, w: Floats) -> "Outline":
        width = len(even.eigenvalues)
        gram, sums = np.zeros((width, width)), np.zeros(width)
        for block in row_blocks(*even.basis.shape):
            features = even.basis[block] * w[block, None]
            gram += features.T @ features
            sums += w[block] @ features
        centre = sums / (w @ w)
        eigenvalues, axes = np.linalg.eigh(gram - np.outer(sums, centre))
        spectrum = False, w, centre, axes, np.maximum(eigenvalues, 0), even.basis
        return cls(*spectrum, even_variances, max(1.0, w.min() ** -2))

    def _effects(self, centred: Floats) -> Floats:
        return np.asarray((centred * self.whitening) @ self.basis @ self.axes)

    def _fitted(self, effects: Floats, block: slice) -> Floats:
        slopes = self.axes @ effects.T
        means = self.basis[block] @ slopes - self.centre @ slopes
        return np.asarray(means.T * self.whitening[block])

    def _complements(self, hat: Floats, total: float, block: slice) -> Floats:
        growth = self.greatest_noise * self.whitening[block] ** 2
        return np.asarray(1 / (1 + growth * self.even_variances[:, block]))
