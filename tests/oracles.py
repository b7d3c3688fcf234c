"""Slow, literal versions of the method, which share no code with the package."""

from fractions import Fraction

import numpy as np
from scipy.special import logsumexp, softmax

TIE_TOLERANCE = 1e-10


def paper_ranks(train, new, log_evidence=None):
    """Equations 2 and 5 of Bhagwat, Kong and Jiang, as printed. For well-scaled input only."""
    evidence = np.exp(np.zeros(len(train)) if log_evidence is None else log_evidence)
    model_probs = evidence / evidence.sum()
    ranks = np.empty(new[0].shape[1:], dtype=int)
    for j, g in np.ndindex(ranks.shape):
        numerator = denominator = 0
        for prob, train_k, new_k in zip(model_probs, train, new, strict=True):
            w = np.exp(new_k[:, j, g])
            scores = (w / w.sum()) @ np.column_stack([np.exp(train_k), w])
            numerator = numerator + prob * w.mean() * scores
            denominator += prob * w.mean()
        scores = numerator / denominator
        ranks[j, g] = np.sum(scores <= scores[-1] * (1 + 1e-10))
    return ranks


def log_ranks(train, new, log_probs=None, log_weights=None, score="posterior"):
    """The ranks under either score, with every sum taken in logs, and with weighted draws.

    float32 input lowers each training row's likelihoods by the margin in docs/guarantees.md.
    """
    log_probs = np.zeros(len(train)) if log_probs is None else log_probs - logsumexp(log_probs)
    log_weights = [None] * len(train) if log_weights is None else log_weights
    rounding = 2.0**-24 * any(array.dtype == np.float32 for array in (*train, *new))
    sign, ranks = 1 if score == "posterior" else -1, np.empty(new[0].shape[1:], dtype=int)
    for j, g in np.ndindex(ranks.shape):
        terms = []
        for log_prob, train_k, new_k, log_v in zip(log_probs, train, new, log_weights, strict=True):
            log_v = np.zeros(len(train_k)) if log_v is None else log_v
            log_w, rows = (
                new_k[:, j, g].astype(float),
                np.minimum(sign * train_k.astype(float), 1e6),
            )
            if rounding:
                size = np.abs((rows + (log_v - log_v.max())[:, None] / 2).max(axis=0))
                rows = rows - sign * np.minimum(
                    4 * rounding * (np.where(np.isinf(size), 0, size) + 2), 1
                )
            everyone = np.column_stack([rows, log_w])
            terms.append((log_prob + log_v - logsumexp(log_v) + log_w)[:, None] + everyone)
        with np.errstate(divide="ignore"):
            scores = logsumexp(np.vstack(terms), axis=0)
        if scores[-1] == -np.inf:
            ranks[j, g] = 1
        elif score == "posterior":
            ranks[j, g] = np.sum(scores <= scores[-1] + TIE_TOLERANCE)
        else:
            ranks[j, g] = 1 + np.sum(scores[:-1] >= -TIE_TOLERANCE)
    return ranks


def accepted(ranks, n, alpha):
    """p > alpha in exact arithmetic, with alpha read as the decimal that it prints as."""
    level = Fraction(str(alpha))
    return np.asarray(ranks, dtype=object) * level.denominator > level.numerator * (n + 1)


def ess(new, model_probs, draw_weights):
    weights = np.concatenate(
        [
            prob * v[:, None, None] * np.exp(new_k)
            for prob, v, new_k in zip(model_probs, draw_weights, new, strict=True)
        ]
    )
    return weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)


def tail_scores(train, new, log_probs=None, log_weights=None, side="both"):
    """The training rows' (m, n) tail scores and the (m,) candidates', one candidate for each row.

    `train` and `new` have, for each model, (T, rows) log-likelihoods, P(Y <= y) and P(Y >= y).
    """
    log_probs = np.zeros(len(train)) if log_probs is None else log_probs
    log_weights = log_weights or [np.zeros(len(own[0])) for own in train]
    log_v = np.concatenate(
        [p + v - logsumexp(v) for p, v in zip(log_probs, log_weights, strict=True)]
    )
    train, new = (np.concatenate([np.array(own) for own in part], axis=1) for part in (train, new))
    chosen, scores = {"both": [1, 2], "lower": [1], "upper": [2]}[side], []
    for log_w in new[0].T:
        logs = (log_v + (log_w if log_w.max() > -np.inf else 0))[:, None] - train[0]
        scores.append((softmax(logs, axis=0) * train[chosen]).sum(axis=1).min(axis=0))
    return np.array(scores), (softmax(log_v) @ new[chosen]).min(axis=0)
