"""from_data's models as docs/method.md describes them, with every matrix written out in full.

It takes tables with the number columns "size" (positive) and "tilt" (signed), and the text column
"kind". It shares no code with cbma.
"""

import itertools

import linear_oracle
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

POWERS = [None, 0.75, 0.5, 0.25, "log"]
SIGNALS = [1 / 16, 1 / 4, 1, 4, 16, 64, 256, 1024]


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"size": rng.lognormal(size=n), "tilt": rng.normal(size=n), "kind": rng.choice([*"abc"], n)}
    )
    mean = np.sqrt(frame["size"]) / 2 + np.sin(frame["tilt"]) / 2 + (frame["kind"] == "a") / 2
    return frame, np.exp(mean + 0.3 * rng.standard_t(5, n)).to_numpy(copy=True)


def matern(distance):
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def standardised(rows, reference, view):
    columns = []
    for name in ("size", "tilt"):
        known, values = np.sort(reference[name].dropna()), rows[name].to_numpy()
        known = np.clip(known, known[2], known[-3])
        if view == "logged" and name == "size":
            known, values = np.arcsinh(known / known[0]), np.arcsinh(values / known[0])
        columns.append(np.nan_to_num((values - known.mean()) / known.std()))
    numbers = np.column_stack(columns)
    return numbers if view == "straight" else 4 * np.tanh(numbers / 4)


def shared_effects(rows):
    """For each column, which pairs of rows are both missing, or have the same level."""
    missing = rows[["size", "tilt"]].isna().to_numpy().T
    kinds = pd.factorize(rows["kind"].fillna("missing"))[0]
    return [np.outer(column, column) for column in missing] + [kinds[:, None] == kinds]


def blended(rows, reference):
    """Each column's logs count for more, the less skewed they are than the column itself."""
    plain, logged = (standardised(reference, reference, view) for view in ("plain", "logged"))
    share = np.clip(0.2 + np.abs(stats.skew(plain)) - np.abs(stats.skew(logged)), 0, 1)
    plain, logged = (standardised(rows, reference, view) for view in ("plain", "logged"))
    return plain + share * (logged - plain)


def lines(rows, numbers):
    return (numbers @ numbers.T + 2 * sum(shared_effects(rows), 0.0)) / 3


def curves(numbers, reference):
    knots = np.linspace(-1, 1, 7) * 8 / 2.7 if len(reference) <= 400 else np.linspace(-3, 3, 13)
    among = matern(np.abs(knots[:, None] - knots) / 2)
    near = [matern(np.abs(column[:, None] - knots) / 2) for column in numbers.T]
    return sum(own @ np.linalg.solve(among, own.T) for own in near) / 3


def of_distance(rows, reference, length, low_rank):
    """In the low-rank form, projected on the reference rows."""
    both, n = pd.concat([rows, reference]), len(rows)
    numbers, others = blended(both, reference), slice(n, None) if low_rank else slice(n)
    squares = np.square(numbers[:, None] - numbers[others]).sum(axis=2)
    for same in shared_effects(both):
        squares += 2 * (np.diag(same)[:, None] * 1.0 + np.diag(same)[others] - 2 * same[:, others])
    whole = matern(np.sqrt(squares / 3) / length)
    return whole[:n] @ np.linalg.solve(whole[n:], whole[:n].T) if low_rank else whole[:n]


def covariances(rows, reference, low_rank, for_classes=False):
    """Each one's matrix, and its extra signals."""
    numbers = blended(rows, reference)
    smooth = 0.3 * lines(rows, numbers) + curves(numbers, reference)
    yield lines(rows, standardised(rows, reference, "straight")), [4**8, 4**11, 4**14]
    yield smooth + of_distance(rows, reference, 3, low_rank), [4**7, 4**9]
    if for_classes:
        yield 0.3 * lines(rows, numbers) + of_distance(rows, reference, 1, low_rank), []
    else:
        yield lines(rows, standardised(rows, reference, "logged")), []


def each_model(rows, reference, low_rank=False):
    """The log prior, the covariance of z and the transform, in the order of the models' names."""
    for matrix, precise in covariances(rows, reference, low_rank):
        for signal, power in itertools.product(SIGNALS + precise, POWERS):
            yield np.log(1e-10 if signal > 1024 else 1), np.eye(len(rows)) + signal * matrix, power


def ranks_of_last(rows, y, reference, kinds, low_rank):
    """The last row's rank under each (score, side), from a refit without each row."""
    models = list(each_model(rows, reference, low_rank))
    fits = [linear_oracle.leave_each_out(c, 1, y, power) for _, c, power in models]
    for score, side in kinds:
        scores = linear_oracle.deleted_scores(fits, [own[0] for own in models], score, side)
        yield linear_oracle.rank_of_last(scores, y, POWERS, score, side, np.ones(len(y), bool))


def ranks_by_deletion(rows, y, grid, reference, score, wanted):
    """The last row's ranks, from the textbook formulas for leaving out one row of a Gaussian
    process. Only the ``wanted`` models are fitted."""
    n, low_rank, terms, wanted = len(rows), len(y) > 1500, [], iter(wanted)
    for matrix, precise in covariances(rows, reference, low_rank):
        models = [m for m in itertools.product(SIGNALS + precise, POWERS) if next(wanted)]
        if not models:
            continue
        # A low-rank matrix's range is that of its product with a few hundred random columns.
        basis = np.linalg.qr(matrix @ np.random.default_rng(0).normal(size=(n, min(n, 200))))[0]
        values, turn = np.linalg.eigh(basis.T @ matrix @ basis)
        axes = basis @ turn
        for signal, power in models:
            shrunk = axes * (signal * values / (1 + signal * values))
            u = 1 - shrunk @ axes.sum(axis=0)
            a = 1 - (shrunk * axes).sum(axis=1) - u**2 / u.sum()
            constant = np.log(1e-10 if signal > 1024 else 1) - np.log(u.sum()) / 2
            constant -= np.log1p(signal * values).sum() / 2
            for value in grid:
                z, jacobians = linear_oracle.transformed(np.r_[y, value], power)
                r = z - shrunk @ (z @ axes) - u * (u @ z) / u.sum()
                left = z @ r - r**2 / a
                log_evidence = constant - np.log(a) / 2 - (n - 2) / 2 * np.log(left)
                log_evidence += (n - 2) / (n - 1) * (jacobians.sum() - jacobians)
                terms.append([log_evidence, stats.t.cdf(r / np.sqrt(a * left / (n - 2)), n - 2)])
    log_evidence, below = np.reshape(terms, (-1, len(grid), 2, n)).transpose(2, 0, 1, 3)
    scores = -special.logsumexp(log_evidence, axis=0)
    if score == "tail":
        below = (special.softmax(log_evidence, axis=0) * below).sum(axis=0)
        scores = np.log(np.minimum(below, 1 - below))
    return (scores <= scores[:, -1:] + 1e-6).sum(axis=1)


class Posterior:
    """Given all rows but the last, which is the one predicted."""

    def __init__(self, rows, y, reference, low_rank):
        n, evidences, log_priors, laws = len(y), [], [], []
        for log_prior, covariance, power in each_model(rows, reference, low_rank=low_rank):
            z, log_jacobian = linear_oracle.transformed(y, power)
            inverse, cross = np.linalg.inv(covariance[:n, :n]), covariance[n, :n]
            u = inverse.sum(axis=0)
            precision = inverse - np.outer(u, u) / u.sum()
            S = z @ precision @ z
            evidence = (np.linalg.slogdet(inverse)[1] - np.log(u.sum())) / 2
            evidence += special.gammaln((n - 1) / 2) - (n - 1) / 2 * np.log(np.pi * S)
            evidences.append(evidence + (n - 1) / n * log_jacobian.sum())
            variance = covariance[n, n] - cross @ inverse @ cross + (1 - cross @ u) ** 2 / u.sum()
            # At the strongest signals, which have no weight here, rounding can make it negative.
            variance = max(variance, 1e-3)
            laws.append([(precision @ cross + u / u.sum()) @ z, np.sqrt(S / (n - 1) * variance)])
            log_priors.append(log_prior)
        self.log_evidence, self.log_priors = np.array(evidences), np.array(log_priors)
        self.probs = special.softmax(self.log_evidence + log_priors)
        self.laws = stats.t(n - 1, *np.transpose(laws))

    def cdf(self, y):
        pairs = [linear_oracle.transformed(np.array([y]), power) for power in POWERS]
        z = [z.item() if log_jacobian > -np.inf else -np.inf for z, log_jacobian in pairs]
        return self.probs @ self.laws.cdf(np.resize(z, len(self.probs)))

    def quantile(self, level):
        return optimize.brentq(lambda y: self.cdf(y) - level, -1e3, 1e3)
