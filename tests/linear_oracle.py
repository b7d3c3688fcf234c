"""Conjugate models refitted from scratch on all n + 1 rows, with n-by-n matrices."""

import functools

import numpy as np
from scipy import special, stats

import cbma


def power_of(transform):
    return {"log": 0, "sqrt": 0.5}.get(transform, transform)


def floor_of(y):
    """A quarter of the second least positive y."""
    return np.sort(y[y > 0])[:2][-1] / 4 if (y > 0).any() else 1


def transformed(y, transform):
    """z(y) and log z'(y), which is -inf outside the support. A zero takes the floor's Jacobian."""
    if transform is None:
        return y, np.zeros(len(y))
    power = power_of(transform)
    inside = y >= 0 if power > 0 else y > 0
    safe = np.where(inside, y, 1)
    at = np.where(safe == 0, floor_of(y), safe)
    if transform == "sqrt":
        z, log_jacobian = np.sqrt(safe), np.log(0.5 / np.sqrt(at))
    else:
        z, log_jacobian = special.boxcox(safe, power), (power - 1) * np.log(at)
    return z, np.where(inside, log_jacobian, -np.inf)


def log_penalties(y, transforms):
    """The factors on the scores of a row below the floor, and of a lone zero."""
    powers = [power_of(t) for t in transforms if t is not None]
    if not powers or y.min() < 0:
        return np.zeros(len(y))
    if (y == 0).any():
        powers = [power for power in powers if power > 0] or [1]
    below = np.where(y > 0, np.minimum(y / floor_of(y), 1), 1)
    lone_zero = (y == 0) & (np.count_nonzero(y == 0) == 1)
    return 6 * max(1 - min(powers), 0) * np.log(below) + lone_zero * np.log(0.01)


def projection(columns):
    """The projection on the columns' span, and its rank."""
    norms = np.linalg.norm(columns, axis=0)
    u, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    u = u[:, singular > 1e-12]
    return u @ u.T, u.shape[1]


def whitened(X, model):
    w = np.ones(len(X)) if model.variance is None else model.variance(X) ** -0.5
    columns = [np.ones((len(X), int(model.intercept))), X[:, list(model.columns)]]
    return w, w[:, None] * np.column_stack(columns)


def refit(X, y, model, prior):
    """The log evidence of these rows, and each one's log predictive density given all of them."""
    N = len(y)
    z, log_jacobian = transformed(y, model.transform)
    if np.isinf(log_jacobian).any():
        return -np.inf, np.zeros(N)
    w, design = whitened(X, model)
    z = w * z
    if isinstance(prior, cbma.GPrior):
        g, df = prior.g or N, N - model.intercept
        on_mean = model.intercept * np.outer(w, w) / (w @ w)
        on_all, rank = projection(design)
        hat = on_mean + g / (1 + g) * (on_all - on_mean)
        S = (z - on_mean @ z) @ (z - hat @ z)
        evidence = special.gammaln(df / 2) - df / 2 * np.log(np.pi * S)
        evidence -= model.intercept * np.log(w @ w) / 2 + (rank - model.intercept) / 2 * np.log1p(g)
        evidence += df / N * log_jacobian.sum()
    else:
        ridge = design.T @ design + np.eye(design.shape[1]) / prior.scale**2
        hat = design @ np.linalg.solve(ridge, design.T)
        df, S = 2 * prior.a + N, 2 * prior.b + z @ (z - hat @ z)
        shape = prior.b / prior.a * (np.eye(N) + prior.scale**2 * design @ design.T)
        evidence = stats.multivariate_t.logpdf(z, shape=shape, df=2 * prior.a) + log_jacobian.sum()
    scale = np.sqrt(S / df * (1 + np.diag(hat)))
    density = stats.t.logpdf(z, df, hat @ z, scale) + np.log(w) + log_jacobian
    return evidence + np.log(w).sum(), density


def leave_each_out(covariance, flat, y, transform, a=0.0, b=0.0):
    """For z ~ N(mean, sigma^2 covariance), with a flat mean or none, and for each row in turn: the
    log evidence of the other rows, and the row's tail probabilities below and above given them."""
    z, log_jacobian = transformed(y, transform)
    # Every array from here on has one entry, or one whole problem, for each row left out.
    left_out = np.arange(len(y))
    rest = np.broadcast_to(left_out, covariance.shape)[~np.eye(len(y), dtype=bool)]
    rest = rest.reshape(len(y), -1)
    kept, cross = covariance[rest[:, :, None], rest[:, None]], covariance[left_out[:, None], rest]

    def solve(*rights):
        return np.moveaxis(np.linalg.solve(kept, np.stack(rights, axis=-1)), -1, 0)

    for_ones, for_cross = solve(np.ones(rest.shape), cross)
    total = for_ones.sum(axis=1)
    mean = flat * (for_ones * z[rest]).sum(axis=1) / total
    centred = z[rest] - mean[:, None]
    S, df = 2 * b + (centred * solve(centred)[0]).sum(axis=1), 2 * a + len(y) - 1 - flat
    possible = (log_jacobian[rest] > -np.inf).all(axis=1)
    S = np.where(possible, S, 1)
    log_determinant = np.linalg.slogdet(kept)[1] + flat * np.log(total)
    jacobians = (1 - flat / (len(y) - 1)) * log_jacobian[rest].sum(axis=1)
    variance = np.diag(covariance) - (cross * for_cross).sum(axis=1)
    variance += flat * (1 - for_cross.sum(axis=1)) ** 2 / total
    t = (z - mean - (for_cross * centred).sum(axis=1)) / np.sqrt(S / df * variance)
    t = np.where(log_jacobian > -np.inf, t, -np.inf)
    evidence = jacobians - log_determinant / 2 - df / 2 * np.log(S)
    return np.array([evidence, special.stdtr(df, t), special.stdtr(df, -t)])


@functools.lru_cache(2000)
def linear_without_each(X, y, model, prior):
    """The prior is that of all the rows, whichever is left out. X and y are tuples, so that one
    refit serves both scores and every side."""
    X, y = np.array(X), np.array(y)
    w, design = whitened(X, model)
    if isinstance(prior, cbma.GPrior):
        on_mean = model.intercept * np.outer(w, w) / (w @ w)
        signal, noise_prior = (prior.g or len(y)) * (projection(design)[0] - on_mean), (0, 0)
    else:
        signal, noise_prior = prior.scale**2 * design @ design.T, (prior.a, prior.b)
    flat = model.intercept and isinstance(prior, cbma.GPrior)
    covariance = (np.eye(len(y)) + signal) / np.outer(w, w)
    return leave_each_out(covariance, int(flat), y, model.transform, *noise_prior)


def deleted_scores(fits, log_priors, score, side):
    """From each model's ``leave_each_out``. None where no model can produce the last row's y."""
    evidence, below, above = np.moveaxis(np.array(fits), 1, 0)
    evidence = evidence + np.asarray(log_priors)[:, None]
    if evidence[:, :-1].max() == -np.inf:
        return None
    if score == "loo":
        # Each row's density given the others is the evidence of all, over that of the others.
        return -special.logsumexp(evidence, axis=0)
    weights = special.softmax(evidence, axis=0)
    below, above = (weights * below).sum(axis=0), (weights * above).sum(axis=0)
    with np.errstate(divide="ignore"):
        return np.log({"both": np.minimum(below, above), "lower": below, "upper": above}[side])


def rank_of_last(scores, y, transforms, score, side, peers):
    """``peers`` marks the rows of the last one's group."""
    if scores is None:
        return np.count_nonzero(peers) if side == "upper" else 1
    scores = scores + (score != "tail") * log_penalties(y, transforms)
    return np.count_nonzero(peers & (scores <= scores[-1] + 1e-9))


def ranks(
    X, y, X_new, grid, models, prior, prior_probs=None, score="posterior", side="both", groups=None
):
    """The paper's scores are mixed by the model probabilities given all n + 1 rows (its Lemma 1).

    ``groups`` is a pair, for the training and the new rows.
    """
    log_priors = np.zeros(len(models)) if prior_probs is None else np.log(prior_probs)
    grid = np.broadcast_to(grid, (len(X_new), np.shape(grid)[-1]))
    result = np.ones(grid.shape, dtype=int)
    for j, g in np.ndindex(grid.shape):
        rows, values = np.vstack([X, X_new[j]]), np.append(y, grid[j, g])
        if score == "posterior":
            fits = [refit(rows, values, model, prior) for model in models]
            terms = [p + e + density for p, (e, density) in zip(log_priors, fits, strict=True)]
            scores = special.logsumexp(terms, axis=0) if np.max(terms) > -np.inf else None
        else:
            data = tuple(map(tuple, rows.tolist())), tuple(values)
            fits = [linear_without_each(*data, model, prior) for model in models]
            scores = deleted_scores(fits, log_priors, score, side)
        peers = np.append(
            np.ones(len(y), bool) if groups is None else groups[0] == groups[1][j], True
        )
        result[j, g] = rank_of_last(
            scores, values, [m.transform for m in models], score, side, peers
        )
    return result
