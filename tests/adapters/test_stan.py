"""CmdStanPy, on the conjugate model."""

import io

import numpy as np
import pytest
from conjugate import EXACT, X_NEW, X, Y, check_exact

import cbma
from cbma.adapters import _stan, from_cmdstanpy

# The parameters after the variance touch no data, and their priors integrate to 1.
PROGRAM = """
data { int n; matrix[n, 2] X; vector[n] y; real top; }
parameters {
  real a; vector[2] b;
  real<lower=0> variance;
  array[2] simplex[3] shares;
  cholesky_factor_corr[3] root;
  ordered[3] cuts;
  matrix<lower=0, upper=top>[2, 3] cells; // ~ in a comment
}
transformed parameters { real sigma = sqrt(variance); }
model {
  target += inv_gamma_lpdf(variance | 3, 2);
  target += normal_lpdf(a | 0, 2 * sigma) + normal_lpdf(b | 0, 2 * sigma);
  for (k in 1:2) target += dirichlet_lpdf(shares[k] | [2 * k, 3, 4]');
  target += lkj_corr_cholesky_lpdf(root | 5);
  target += normal_lpdf(cuts | 0, 1) + lgamma(4);
  target += beta_lpdf(to_vector(cells) | [2, 3, 4, 5, 6, 7]', 4);
  target += normal_lpdf(y | a + X * b, sigma);
}
generated quantities {
  vector[n] log_lik;
  for (i in 1:n) log_lik[i] = normal_lpdf(y[i] | a + X[i] * b, sigma);
}
"""
DATA = {"n": 40, "X": X, "y": Y, "top": 1.0}


@pytest.fixture(scope="module")
def stan(tmp_path_factory):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    (path := tmp_path_factory.mktemp("stan") / "conjugate.stan").write_text(PROGRAM)
    model = cmdstanpy.CmdStanModel(stan_file=path)
    return model.sample(DATA, seed=0, show_progress=False), path, model


def glm_of(fit, slopes=1):
    return cbma.GLM("normal", "x0 + x1", np.c_[fit.a, slopes * fit.b], sigma=fit.sigma)


def function(draws, rows):
    return cbma.Normal(draws["a"][:, None] + draws["b"] @ rows.T, draws["sigma"][:, None])


@pytest.mark.stan
def test_the_evidence_and_the_sets_are_the_exact_ones(stan):
    fit, path, program = stan
    check_exact(from_cmdstanpy(fit, function, data=DATA, rng=0))
    check_exact(model := from_cmdstanpy(fit, glm_of(fit), data=DATA, rng=0))
    cbma.from_models(model, X, Y).save(file := io.BytesIO())
    loaded = cbma.load(io.BytesIO(file.getvalue()))
    np.testing.assert_allclose(loaded.log_evidence, EXACT.log_evidence, atol=0.1)
    np.testing.assert_allclose(loaded.predict(X_NEW), EXACT.predict(X_NEW), atol=0.02)

    with pytest.raises(ValueError, match="not the fit's own"):
        cbma.from_models(from_cmdstanpy(fit, glm_of(fit, 0.9)), X, Y)
    with pytest.raises(ValueError, match="from the fit's lp__"):
        _ = from_cmdstanpy(fit, function, data=DATA | {"y": -Y}, model=program).log_evidence
    with pytest.raises(ValueError, match="needs the fit's data="):
        _ = from_cmdstanpy(fit, function).log_evidence
    path.write_text(PROGRAM.replace("target += inv_gamma_lpdf(variance |", "variance ~ inv_gamma("))
    model = from_cmdstanpy(fit, function, data=DATA)
    with pytest.raises(ValueError, match=r"(?s)in lines \[13\].*target \+=.*stacking"):
        cbma.from_models([model, model], X, Y)
    assert len(cbma.from_models([model, model], X, Y, model_probs="stacking").predict(X)) == 40


@pytest.mark.parametrize(
    ("declared", "statement", "message"),
    [
        ("real<lower=0> s", "normal_lpdf(s | 0, 1)", "lacks the constant for that truncation"),
        ("real<lower=1> s", "gamma_lpdf(s | 2, 1)", "gamma_lccdf"),
        ("real<lower=0> s", "normal_lupdf(s | 0, 1)", r"in lines \[2\]"),
        ("real s", "normal_lpdf(y | s, 1)", "no prior"),
        ("real<lower=0, upper=5> s", "0", "no prior"),
        ("ordered[2] s", "normal_lpdf(s | 0, 1)", "for its order"),
        ("cov_matrix[2] s", "0", "is not one of"),
        ("real<lower=min(y)> s", "0", "must be a number"),
        ("real<lower=0> s", "cauchy_lpdf(s | 0, 1) - 1 * cauchy_lccdf(0 | 0, 1)", None),
        ("real<lower=0> s", "normal_lpdf(s | 0, 1) + log(2)", None),
        ("array[2] real<lower=0> s", "exponential_lpdf(s | 1)", None),
        ("real<lower=0, upper=1> s", "0", None),
        ("real<offset=1, multiplier=2> s", "normal_lpdf(s | 1, 2)", None),
    ],
)
def test_programs_that_lack_a_constant_get_no_evidence(declared, statement, message):
    code = f"parameters {{ {declared}; }}\nmodel {{ target += {statement}; }}"

    def checked():
        parameters = list(_stan._parameters(code, {"s": np.ones((5, 2))}, {}))
        _stan._require_constants(code, parameters)
        return [own.name for own in parameters]

    if message is None:
        assert checked() == ["s"]
    else:
        with pytest.raises(ValueError, match=message):
            checked()
