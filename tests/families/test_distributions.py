"""NumPyro's and PyTorch's distributions take the kernel's path, with their own densities."""

import numpy as np
import pytest

from cbma._families.evaluators import FamilyEvaluator
from cbma._families.foreign import evaluator_of

pytestmark = pytest.mark.samplers
RNG = np.random.default_rng(0)
A, S = RNG.uniform(0.5, 2, (2, 5, 6)).astype(np.float32)
THREE = RNG.uniform(0.5, 2, (5, 6, 3)).astype(np.float32)
COUNTS, SHARES = np.float32([0, 1, 2, 2, 0, 1]), np.linspace(0.1, 0.9, 6, dtype=np.float32)

# From the library's module, and the three arrays above in its own type.
SHARED = {
    "Beta": lambda d, a, s, t: d.Beta(a, s),
    "Weibull": lambda d, a, s, t: d.Weibull(a, s),
    "Exponential": lambda d, a, s, t: d.Exponential(a),
    "count Binomial p": lambda d, a, s, t: d.Binomial(total_count=7, probs=a / 3),
    "count Binomial logit": lambda d, a, s, t: d.Binomial(total_count=7, logits=a - s),
    "count Categorical": lambda d, a, s, t: d.Categorical(logits=t),
    "count NegativeBinomial": lambda d, a, s, t: (
        getattr(d, "NegativeBinomialProbs", None) or d.NegativeBinomial
    )(3 * s, a / 3),
    "Mixture": lambda d, a, s, t: d.MixtureSameFamily(d.Categorical(logits=t), d.Normal(t, 1 / t)),
}
NUMPYRO_ONLY = {
    "BetaProportion": lambda d, a, s, t: d.BetaProportion(a / 3, 9 * s),
    "count ZeroInflatedPoisson": lambda d, a, s, t: d.ZeroInflatedPoisson(a / 3, s),
    "count ZeroInflated": lambda d, a, s, t: d.ZeroInflatedNegativeBinomial2(a, s, gate_logits=-a),
    "count OrderedLogistic": lambda d, a, s, t: d.OrderedLogistic(a, t.cumsum(-1)),
    "MixtureGeneral": lambda d, a, s, t: d.MixtureGeneral(
        d.Categorical(logits=t[..., :2]), [d.Normal(a, s), d.StudentT(4 * s, s, a)]
    ),
}


@pytest.mark.parametrize(
    ("library", "name"),
    [("torch", name) for name in SHARED] + [("numpyro", name) for name in SHARED | NUMPYRO_ONLY],
)
def test_the_kernel_has_the_librarys_own_density(library, name):
    module = pytest.importorskip(f"{library}.distributions")
    native = pytest.importorskip("torch" if library == "torch" else "jax.numpy").asarray
    distribution = (SHARED | NUMPYRO_ONLY)[name](module, *map(native, (A, S, THREE)))
    y = COUNTS.astype(int) if name.startswith("count") else SHARES
    evaluator = evaluator_of(distribution, name)
    assert isinstance(evaluator, FamilyEvaluator)
    np.testing.assert_allclose(
        evaluator.loglik(y.astype(float), 0), distribution.log_prob(native(y)), atol=1e-5
    )
