"""Conjugate linear models refitted from scratch on all n + 1 rows, with n-by-n matrices."""

import numpy as np
from scipy import special, stats

import cbma


def transformed(y, transform):
    """z(y) and log z'(y)."""
    if transform is None:
        return y, np.zeros(len(y))
    if transform == "sqrt":
        return np.sqrt(y), np.log(0.5 / np.sqrt(y))
    power = 0 if transform == "log" else transform
    return special.boxcox(y, power), (power - 1) * np.log(y)


def projection(columns):
    """The projection on the columns' span, and its rank."""
    norms = np.linalg.norm(columns, axis=0)
    u, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    u = u[:, singular > 1e-12]
    return u @ u.T, u.shape[1]


def refit(X, y, model, prior):
    """The log evidence of these rows, and each one's log predictive density given all of them."""
    N = len(y)
    if model.transform is not None and y.min() <= 0:
        return -np.inf, np.zeros(N)
    w = np.ones(N) if model.variance is None else model.variance(X) ** -0.5
    z, log_jacobian = transformed(y, model.transform)
    z = w * z
    design = w[:, None] * np.column_stack(
        [np.ones((N, int(model.intercept))), X[:, list(model.columns)]]
    )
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


def ranks(X, y, X_new, grid, models, prior, prior_probs=None):
    """Lemma 1 of the paper: scores are mixed by the model probabilities given all n + 1 rows."""
    log_priors = np.zeros(len(models)) if prior_probs is None else np.log(prior_probs)
    grid = np.broadcast_to(grid, (len(X_new), np.shape(grid)[-1]))
    result = np.ones(grid.shape, dtype=int)
    for j, g in np.ndindex(grid.shape):
        fits = [refit(np.vstack([X, X_new[j]]), np.append(y, grid[j, g]), m, prior) for m in models]
        terms = [
            p + evidence + density for p, (evidence, density) in zip(log_priors, fits, strict=True)
        ]
        if np.max(terms) > -np.inf:
            scores = special.logsumexp(terms, axis=0)
            result[j, g] = np.sum(scores <= scores[-1] + 1e-9)
    return result
