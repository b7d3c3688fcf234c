"""One conjugate regression, which every sampler must reproduce, and data for two other models."""

import pickle

import numpy as np
from scipy import stats

import cbma
from cbma._families.foreign import evaluator_of

SCALE, A, B = 2.0, 3.0, 2.0
_rng = np.random.default_rng(0)
X, X_NEW = np.split(_rng.normal(size=(46, 2)), [40])
Y = 1 + X @ [1.0, -0.5] + 0.8 * _rng.normal(size=40)
EXACT = cbma.from_linear(X, Y, [[0, 1]], prior=cbma.NormalInverseGamma(SCALE, A, B))
LABELS = (_rng.random(40) < 1 / (1 + np.exp(-2 * X[:, 0]))).astype(int)

# Three groups whose noise differs, though the hierarchical model gives them one scale.
GROUPS = np.arange(90) % 3
GROUPED_Y = np.array([-2, 0, 3])[GROUPS] + np.array([0.3, 1, 2])[GROUPS] * _rng.normal(size=90)


def log_likelihood(theta):
    """Of (S, 4) points: the intercept, two slopes and sigma^2."""
    loc = theta[:, :1] + theta[:, 1:3] @ X.T
    return (
        -(np.square(Y - loc).sum(axis=1) / theta[:, 3] + 40 * np.log(2 * np.pi * theta[:, 3])) / 2
    )


def log_posterior(theta):
    safe = np.column_stack([theta[:, :3], np.abs(theta[:, 3])])
    prior = stats.norm.logpdf(safe[:, :3], 0, SCALE * np.sqrt(safe[:, 3:])).sum(axis=1)
    prior += stats.invgamma.logpdf(safe[:, 3], A, scale=B)
    return np.where(theta[:, 3] > 0, log_likelihood(safe) + prior, -np.inf)


def likelihood(theta, X):
    return cbma.Normal(theta[:, :1] + theta[:, 1:3] @ X.T, np.sqrt(theta[:, 3:]))


def check_exact(model, errors=4):
    """The evidence is within its own error, and the sets within 5% of the noise's scale."""
    estimate = model.log_evidence
    assert abs(estimate.log_evidence - EXACT.log_evidence.item()) < errors * estimate.std_error < 2
    assert isinstance(model.likelihood(X_NEW), cbma.Normal)
    predictor = pickle.loads(pickle.dumps(cbma.from_models([model], X, Y)))
    assert predictor.log_evidence == estimate.log_evidence
    sets, exact = predictor.predict_set(X_NEW, alpha=0.2), EXACT.predict_set(X_NEW, alpha=0.2)
    np.testing.assert_allclose([sets.lower, sets.upper], [exact.lower, exact.upper], atol=0.04)
    assert len(predictor.predict_set(X_NEW[:0])) == 0


def check_hierarchical(model):
    rows = {"group": GROUPS}
    predictor = cbma.from_models([model], rows, GROUPED_Y, groups="group")
    sets = predictor.predict_set({"group": [0, 1, 2]}, alpha=0.2)
    assert sets.contains([-2, 0, 3]).all()
    assert np.all(np.diff(sets.size) > 1)
    covered = predictor.predict_set(rows, alpha=0.2).contains(GROUPED_Y)
    assert np.all(np.bincount(GROUPS, covered) >= 24)


def check_classifier(model):
    assert isinstance(model.likelihood(X_NEW), cbma.Bernoulli)
    sets = cbma.from_models([model], X, LABELS).predict_set([[-3, 0], [3, 0]])
    assert [sets.labels(0), sets.labels(1)] == [[0], [1]]
    slopes = np.stack(np.meshgrid(*[np.linspace(-8, 8, 201)] * 2), axis=-1).reshape(-1, 2)
    joint = cbma.Bernoulli(logit=slopes @ X.T).logpmf(LABELS).sum(axis=1)
    joint += stats.norm.logpdf(slopes, 0, 2).sum(axis=1)
    assert abs(float(model.log_evidence) - np.log(np.exp(joint).sum() * 0.08**2)) < 0.05


def loglik_of(model, rows, y):
    evaluator = evaluator_of(model.likelihood(rows), "the likelihood")
    return evaluator.expand(evaluator.draws, len(y)).loglik(np.asarray(y, dtype=float), 0)
