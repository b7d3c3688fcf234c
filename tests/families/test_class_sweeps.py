"""Families of classes take many new rows at once. Their ranks must stay the oracle's."""

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import each_instruction_set
from scipy.special import expit, log_softmax, softmax

import cbma

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbma.LowESSWarning", "ignore::cbma.EmptySetWarning"),
    pytest.mark.usefixtures("never_widened"),
]


def binary(eta):
    return log_softmax(np.stack([0 * eta, eta], axis=-1), axis=-1)


def ordinal(eta, cuts):
    """The difference is taken in whichever tail keeps its digits."""
    ends = np.c_[np.full(len(cuts), -np.inf), cuts, np.full(len(cuts), np.inf)]
    ends = ends[:, None] - eta[..., None]
    upper = ends[..., :-1] > 0
    return np.log(np.where(upper, -np.diff(expit(-ends)), np.diff(expit(ends))))


def family(form, eta, cuts):
    """The family, and the (draws, rows, classes) logs of its probabilities."""
    logits = eta[..., None] * np.linspace(-1, 1, cuts.shape[1] + 1)
    with np.errstate(divide="ignore"):
        if form == "p":
            return cbma.Bernoulli(expit(eta)), np.log(np.stack([1 - expit(eta), expit(eta)], -1))
        if form == "probabilities":
            return cbma.Categorical(softmax(logits, axis=-1)), np.log(softmax(logits, axis=-1))
    if form == "logits":
        return cbma.Categorical(logit=logits), log_softmax(logits, axis=-1)
    if form == "cutpoints":
        return cbma.Ordinal(eta, cuts), ordinal(eta, cuts)
    return cbma.Bernoulli(logit=eta), binary(eta)


@pytest.mark.parametrize("form", ["logit", "p", "logits", "probabilities", "cutpoints"])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**16),
    draws=st.sampled_from([16, 37, 300]),
    rows=st.sampled_from([4, 9, 35]),
    classes=st.integers(2, 6),
    spread=st.sampled_from([0.5, 4, 25]),
    weighted=st.booleans(),
    order=st.sampled_from("CF"),
    score=st.sampled_from(["posterior", "loo"]),
)
def test_ranks_and_sets_equal_the_oracles(
    form, seed, draws, rows, classes, spread, weighted, order, score
):
    rng, n = np.random.default_rng(seed), 29
    slopes = 1 + 0.2 * rng.normal(size=(2, draws, 3))
    etas = slopes @ (spread * rng.normal(size=(3, n + rows)))
    cuts = np.sort(rng.normal(size=classes - 1) + 0.1 * rng.normal(size=(draws, classes - 1)))
    logs = [family(form, eta, cuts)[1] for eta in etas]
    y = np.argmax(logs[0][0, :n] + rng.gumbel(size=logs[0][0, :n].shape), axis=-1)
    train = [np.maximum(log[:, np.arange(n), y], -50) for log in logs]
    log_weights = list(3 * rng.normal(size=(2, draws))) if weighted else None
    new = [family(form, np.asarray(eta[:, n:], order=order), cuts)[0] for eta in etas]
    expected = oracles.log_ranks(
        train, [log[:, n:] for log in logs], np.zeros(2), log_weights, score
    )
    predictor = cbma.from_loglik(train, [-9, -9], log_weights=log_weights, score=score)
    for _ in each_instruction_set():
        np.testing.assert_array_equal(np.rint(predictor.p_values(new) * (n + 1)), expected)
        last_and_none = predictor.p_values(new, [expected.shape[1] - 1, 0.5]) * (n + 1)
        np.testing.assert_allclose(last_and_none, np.c_[expected[:, -1], np.ones(rows)])
        np.testing.assert_array_equal(predictor.predict_set(new, alpha=0.2).mask, expected > 6)


@pytest.mark.parametrize("centre", [-9, 0, 9])
def test_a_label_that_is_rare_everywhere_is_ranked_among_its_like(centre):
    """Label 0 borrows its projections from label 1, whose weights may be far the greater."""
    rng, n = np.random.default_rng(0), 300
    etas = centre + (1 + 0.1 * rng.normal(size=(200, 3))) @ rng.normal(0, 0.01, (3, n + 64))
    logs = family("logit", etas, np.zeros((200, 1)))[1]
    train = logs[:, np.arange(n), np.arange(n) % 2]
    expected, predictor = (
        oracles.log_ranks([train], [logs[:, n:]]),
        cbma.from_loglik(train, score="posterior"),
    )
    for _ in each_instruction_set():
        p_values = predictor.p_values(cbma.Bernoulli(logit=etas[:, n:]))
        np.testing.assert_array_equal(np.rint(p_values * (n + 1)), expected)
