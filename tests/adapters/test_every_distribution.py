"""Each univariate distribution gives sets that agree with its density, or is refused by name."""

import inspect

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cbma
from cbma.adapters import from_numpyro, from_pymc

pm, numpyro, torch = map(pytest.importorskip, ("pymc", "numpyro", "torch"))
dist, jax = numpyro.distributions, pytest.importorskip("jax")
pytestmark = [
    pytest.mark.samplers,
    pytest.mark.filterwarnings("ignore::cbma.LowESSWarning"),
    pytest.mark.usefixtures("never_widened"),
]

N, DRAWS = 29, np.linspace(-0.1, 0.1, 25)
X = np.linspace(-1, 1, N)


def check(fitted, y, loglik):
    """``loglik(x, y)`` is the library's own (draws, len(y)) log density."""
    grid = np.unique(np.r_[y + 1, y - 1] if y.dtype.kind == "i" else np.r_[y * 1.1, y * 0.7])
    with np.errstate(all="ignore"):
        new = np.nan_to_num(loglik(np.full(len(grid), 0.5), grid), nan=-np.inf, neginf=-np.inf)
    expected = cbma.from_loglik([loglik(X, y)], tie_tolerance=1e-6).p_values([new[:, None]], grid)[
        0
    ]
    fit = cbma.from_models([fitted], X, y)
    sets = fit.predict_set([0.5], alpha=0.3)
    inside = np.array([sets.contains(value)[0] for value in grid])
    # A rank that rounding could move by one says nothing.
    assert inside[expected > 0.35].all()
    assert not inside[expected < 0.25].any()
    assert 0 < sets.size[0] < np.inf
    return fit


def has_tails(fit, y):
    try:
        upper = fit.predict_quantiles([0.5], [0.8])[0, 0]
    except TypeError as error:
        assert "distribution function" in str(error)  # noqa: PT017
        return False
    assert np.mean(y <= upper) > 0.6
    return True


def _log_logistic(shift, size):
    return pm.math.exp(pm.Logistic.dist(shift, 0.3, size=size))


# Arguments, given a number near 1 that differs by draw and row.
PYMC = {
    "AsymmetricLaplace": lambda a: {"kappa": a, "mu": 0, "b": 1},
    "Bernoulli": lambda a: {"p": a / 5},
    "Beta": lambda a: {"alpha": 2 * a, "beta": 3},
    "BetaBinomial": lambda a: {"n": 20, "alpha": 2 * a, "beta": 3},
    "Binomial": lambda a: {"n": 20, "p": a / 2},
    "Categorical": lambda a: {"p": pm.math.stack([a / 2, 0.2 + 0 * a, 0.8 - a / 2], axis=-1)},
    "Cauchy": lambda a: {"alpha": a, "beta": 1},
    "CustomDist": lambda a: {"dist": _log_logistic},
    "DiscreteUniform": lambda a: {"lower": 0 * a, "upper": 9},
    "DiscreteWeibull": lambda a: {"q": 0.9, "beta": a},
    "ExGaussian": lambda a: {"mu": a, "sigma": 1, "nu": 1},
    "Exponential": lambda a: {"lam": a},
    "Geometric": lambda a: {"p": a / 5},
    "Gumbel": lambda a: {"mu": a, "beta": 1},
    "HalfCauchy": lambda a: {"beta": a},
    "HalfNormal": lambda a: {"sigma": a},
    "HalfStudentT": lambda a: {"nu": 4, "sigma": a},
    "HyperGeometric": lambda a: {"N": 60, "k": (30 * a).astype(int), "n": 20},
    "Interpolated": lambda a: {"x_points": np.arange(5.0), "pdf_points": np.arange(1.0, 6)},
    "Kumaraswamy": lambda a: {"a": 2 * a, "b": 2},
    "Laplace": lambda a: {"mu": a, "b": 1},
    "Logistic": lambda a: {"mu": a, "s": 1},
    "NegativeBinomial": lambda a: {"mu": 5 * a, "alpha": 3},
    "OrderedLogistic": lambda a: {"eta": a, "cutpoints": np.array([-1.0, 0.0, 2.5])},
    "OrderedProbit": lambda a: {"eta": a, "cutpoints": np.array([-0.5, 0.5, 2.0])},
    "Pareto": lambda a: {"alpha": 3 * a, "m": 1},
    "Poisson": lambda a: {"mu": 5 * a},
    "PolyaGamma": lambda a: {"h": 1, "z": a},
    "Rice": lambda a: {"nu": a, "sigma": 1},
    "SkewNormal": lambda a: {"mu": a, "sigma": 1, "alpha": 2},
    "SkewStudentT": lambda a: {"a": 3, "b": 2, "mu": a, "sigma": 1},
    "StudentT": lambda a: {"nu": 4, "mu": a, "sigma": 1},
    "Triangular": lambda a: {"lower": 0, "upper": 3, "c": a},
    "TruncatedNormal": lambda a: {"mu": a, "sigma": 1, "lower": 0, "upper": 4},
    "Uniform": lambda a: {"lower": 0 * a, "upper": 2},
    "VonMises": lambda a: {"mu": a, "kappa": 2},
    "Wald": lambda a: {"mu": a, "lam": 2},
    "ChiSquared": lambda a: {"nu": 4 * a},
}
PYMC |= dict.fromkeys(["Gamma", "InverseGamma", "Weibull"], lambda a: {"alpha": 3, "beta": a})
PYMC |= dict.fromkeys(
    ["LogitNormal", "LogNormal", "Moyal", "Normal"], lambda a: {"mu": a, "sigma": 1}
)
# These are improper.
NO_LIKELIHOODS = {"Flat", "HalfFlat"}
# The first has no parameter, and the second's own density fails far out, where a search must look.
REFUSED = {"Interpolated": "is Interpolated", "PolyaGamma": r"'model_0', at y = \d+, has NaN"}


def test_the_list_has_all_of_pymcs():
    every = {*pm.distributions.continuous.__all__, *pm.distributions.discrete.__all__}
    assert every - NO_LIKELIHOODS <= set(PYMC)


@pytest.mark.parametrize("name", PYMC)
def test_pymc(name):
    import pytensor
    import pytensor.tensor as pt

    def build(make, a, *first, **others):
        return make(*first, *[a] * (name == "CustomDist"), **PYMC[name](a), **others)

    def loglik(x, y):
        def of_draw(b):
            law = build(kind.dist, pt.exp(pt.constant(b * x)), shape=len(y))
            return pm.logp(law, y).eval(mode="FAST_COMPILE")

        return np.array([of_draw(b) for b in draws])

    kind, draws = getattr(pm, name), DRAWS[::12]
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        y = pm.draw(build(kind.dist, pt.ones(N), shape=N), random_seed=0)
        with pm.Model() as model:
            rows = pm.Data("x", X)
            build(kind, pt.exp(pm.Normal("b") * rows), "y", observed=y, shape=rows.shape)
        trace = xr.DataTree.from_dict(
            {"posterior": xr.Dataset({"b": (("chain", "draw"), [draws])})}
        )
        if name in REFUSED:
            with pytest.raises(ValueError, match=REFUSED[name]):
                check(from_pymc(model, trace), y, loglik)
            return
        fit = check(from_pymc(model, trace), y, loglik)
        assert has_tails(fit, y) or not name.startswith(("Ordered", "ExGaussian"))


def _value(name, constraint):
    """A value that each kind of parameter may take."""
    fixed = {"low": 0.0, "high": 9.0, "total_count": 20, "df": 4.0, "max_value": 9}
    return fixed.get(name, 0.3 if "nterval" in type(constraint).__name__ else 2.0)


def _by_name(kind):
    names = [n for n, own in inspect.signature(kind.__init__).parameters.items() if n != "self"]
    limits = kind.arg_constraints if isinstance(kind.arg_constraints, dict) else {}
    values = {name: _value(name, limits[name]) for name in names if name in limits}
    varied = next((n for n in values if n not in ("total_count", "low", "high")), None)
    return lambda a: kind(**values | ({varied: values[varied] * a} if varied else {})).expand(
        a.shape
    )


def _classes(a):
    return jax.numpy.stack([a / 2, 0.2 + 0 * a, 0.8 - a / 2], axis=-1)


_HALVES = dist.Categorical(np.full(2, 0.5))
NUMPYRO = {
    "CategoricalLogits": lambda a: dist.CategoricalLogits(jax.numpy.log(_classes(a))),
    "CategoricalProbs": lambda a: dist.CategoricalProbs(_classes(a)),
    "DiscreteUniform": lambda a: dist.DiscreteUniform(0, 9).expand(a.shape),
    "DoublyTruncatedPowerLaw": lambda a: dist.DoublyTruncatedPowerLaw(-2 * a, 1.0, 9.0),
    "FoldedDistribution": lambda a: dist.FoldedDistribution(dist.Normal(a)),
    "HurdleLogits": lambda a: dist.HurdleLogits(dist.Poisson(5 * a), -1.0),
    "HurdleProbs": lambda a: dist.HurdleProbs(dist.Poisson(5 * a), 0.3),
    "LeftTruncatedGamma": lambda a: dist.LeftTruncatedGamma(dist.Gamma(3.0, a), 1.0),
    "RightTruncatedGamma": lambda a: dist.RightTruncatedGamma(dist.Gamma(3.0, a), 5.0),
    "TwoSidedTruncatedGamma": lambda a: dist.TwoSidedTruncatedGamma(dist.Gamma(3.0, a), 1.0, 5.0),
    "LeftTruncatedDistribution": lambda a: dist.TruncatedNormal(a, low=0.0),
    "LogUniform": lambda a: dist.LogUniform(1.0, 9.0).expand(a.shape),
    "LowerTruncatedPowerLaw": lambda a: dist.LowerTruncatedPowerLaw(-3 * a, 1.0),
    "MaskedDistribution": lambda a: dist.Normal(a).mask(True),
    "MixtureGeneral": lambda a: dist.MixtureGeneral(_HALVES, [dist.Normal(a), dist.Laplace(a)]),
    "MixtureSameFamily": lambda a: dist.MixtureSameFamily(
        _HALVES, dist.Normal(a[..., None], np.array([1.0, 2.0]))
    ),
    "OrderedLogistic": lambda a: dist.OrderedLogistic(a, np.array([-1.0, 0.0, 2.5])),
    "Pareto": lambda a: dist.Pareto(1.0, 3 * a),
    "RightTruncatedDistribution": lambda a: dist.TruncatedNormal(a, high=2.0),
    "TransformedDistribution": lambda a: dist.TransformedDistribution(
        dist.Gamma(3.0, a), dist.transforms.AffineTransform(10.0, 1.0)
    ),
    "TwoSidedTruncatedDistribution": lambda a: dist.TruncatedNormal(a, low=0.0, high=3.0),
    "ZeroInflatedLogits": lambda a: dist.ZeroInflatedDistribution(
        dist.Poisson(5 * a), gate_logits=-1.0
    ),
    "ZeroInflatedProbs": lambda a: dist.ZeroInflatedDistribution(dist.Poisson(5 * a), gate=0.3),
}
for _name, _kind in inspect.getmembers(dist, inspect.isclass):
    try:
        if _name not in NUMPYRO and not _by_name(_kind)(np.ones(2)).event_shape:
            NUMPYRO[_name] = _by_name(_kind)
    except (TypeError, ValueError, AttributeError, AssertionError, IndexError):
        # It is multivariate, or censored. test_censored.py has the latter.
        continue
# An abstract class, a point mass and a multivariate one.
del NUMPYRO["Distribution"], NUMPYRO["Delta"], NUMPYRO["CAR"]


@pytest.mark.parametrize("name", NUMPYRO)
def test_numpyro(name):
    def model(x, y):
        numpyro.sample(
            "y", NUMPYRO[name](jax.numpy.exp(numpyro.sample("b", dist.Normal()) * x)), obs=y
        )

    def loglik(x, y):
        law = NUMPYRO[name](jax.numpy.exp(DRAWS[:, None] * x))
        return np.where(law.support.check(y), law.log_prob(y), -np.inf).astype(float)

    with numpyro.validation_enabled(False):
        y = np.array(NUMPYRO[name](jax.numpy.ones(N)).sample(jax.random.key(0)))
        fit = check(from_numpyro(model, {"b": DRAWS}, X, y), y, loglik)
        assert has_tails(fit, y) or name != "OrderedLogistic"


@pytest.mark.parametrize("name", ["Kumaraswamy", "shifted"])
def test_pytorch_at_the_edge_of_a_support(name):
    laws = torch.distributions

    def likelihood(x):
        a = torch.tensor(np.exp(DRAWS[:, None] * x))
        shifted = laws.TransformedDistribution(laws.Gamma(3.0, a), laws.AffineTransform(10.0, 1.0))
        return shifted if name == "shifted" else laws.Kumaraswamy(2 * a, 2.0)

    def loglik(x, y):
        a = np.exp(DRAWS[:, None] * x)
        if name == "shifted":
            return stats.gamma(3, 10, 1 / a).logpdf(y)
        return np.log(4 * a * y ** (2 * a - 1) * (1 - y ** (2 * a)))

    y = (stats.gamma(3, 10) if name == "shifted" else stats.beta(2, 2)).rvs(N, random_state=0)
    assert has_tails(check(cbma.Model(likelihood), y, loglik), y)


def test_a_periodic_density_needs_a_grid():
    y = stats.vonmises(3).rvs(N, random_state=0)
    for model in (
        lambda x: stats.vonmises(3, DRAWS[:, None] * x),
        lambda x: torch.distributions.VonMises(torch.tensor(DRAWS[:, None] * x), 3.0),
    ):
        fit = cbma.from_models([cbma.Model(model)], X, y)
        with pytest.raises(TypeError, match=r"von Mises.*y_grid"):
            fit.predict_set([0.5])
        assert 1 < fit.predict_set([0.5], np.linspace(-np.pi, np.pi, 200)).size[0] < 4
