"""Where the training rows were noisier than the models expect, which says how far a set is widened.

Plain sets are short on average because they cover noisy rows less often. A ridge regression of the
residuals' sizes on the columns finds those rows. Widening only adds to a set, so it may look at y.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from cbma._conjugate.spectrum import Spectrum
from cbma._input.arrays import Floats
from cbma.tabular._covariances import Covariance
from cbma.tabular._embedding import Embedding
from cbma.tabular._numbers.sieve import Contenders
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._scaling.scaling import View

_MODELS = 40
# A column's trend is half believed once there are 40 rows for each column.
_SIGNAL = np.array([1 / 40])
_MOST_DEVIATIONS = 3.0
_MOST_STRETCH = 1.45


def _usual_stretch(rows: int) -> float:
    """Low enough to leave most sets as they are. More rows show more of a trend, so it falls."""
    return min(0.83 - 0.0525 * float(np.log2(rows / 50)), 0.85)


@dataclass(frozen=True)
class NoiseTrend:
    embedding: Embedding
    spectrum: Spectrum
    coefficients: Floats

    @classmethod
    def of(cls, models: Contenders, views: Sequence[Scaled]) -> "NoiseTrend":
        """From the leave-one-out residuals of the likeliest ``models``."""
        models, rows = models.take(slice(_MODELS)), views[View.PLAIN]
        scales = np.sqrt(models.complements * models.squares[:, None] / len(rows))
        sizes = np.abs(softmax(models.log_weight) @ (models.residuals / scales))
        sizes = np.minimum(sizes, _MOST_DEVIATIONS)
        even = np.full(columns := rows.effects.places.shape[1], 1 / columns)
        line = Covariance("linear", "", 1, View.PLAIN, _SIGNAL, even, 0 * even)
        embedding = Embedding.of(line, rows, None)
        spectrum = Spectrum.of(embedding(rows)[0], np.ones(len(rows)), embedding.is_full)
        fits = spectrum.fit(sizes[None] / max(sizes.mean(), 1e-300), _SIGNAL)
        return cls(embedding, spectrum.for_new_rows(), fits.coefficients[0, 0])

    def stretches(self, views: Sequence[Scaled]) -> Floats:
        """(m,) what multiplies the normal quantile of the credible interval that a set holds."""
        rows = views[View.PLAIN]
        coordinates, _ = self.spectrum.project(*self.embedding(rows), np.ones(len(rows)), _SIGNAL)
        stretches = _usual_stretch(len(self.spectrum.whitening)) + coordinates @ self.coefficients
        return np.asarray(np.clip(stretches, 0.01, _MOST_STRETCH))
