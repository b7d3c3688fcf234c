"""Learns a space's covariance, or takes it from an earlier fit."""

from collections.abc import Sequence

import numpy as np

from cbma._conjugate.transforms import Transform, allows
from cbma._input.arrays import Indices, is_constant
from cbma._runtime.call import progress_bar
from cbma.tabular._covariances import RESPONSES
from cbma.tabular._learning.columns import Columns
from cbma.tabular._learning.covariance import Learned
from cbma.tabular._learning.payback import paybacks
from cbma.tabular._learning.posterior import MOST_STEPS, Point, Posterior
from cbma.tabular._learning.terms import weighed_columns
from cbma.tabular._numbers.responses import Responses
from cbma.tabular._numbers.wild import Residuals, find_suspects
from cbma.tabular._space import Cache, Space


def _at_prior(
    space: Space, teachers: Indices, transforms: Sequence[Transform]
) -> tuple[Posterior, Point, Residuals]:
    if is_constant(space.y[teachers]):
        raise np.linalg.LinAlgError("The rows that teach have one y.")
    responses = Responses.of(space.y[teachers], transforms, space.score)
    possible = slice(responses.possible)
    columns, inputs = Columns.of(space.views_of(teachers))
    posterior = Posterior(columns, inputs, responses.z[possible], responses.log_jacobians[possible])
    start = posterior.start()
    fits = start.log_evidence, start.squares, start.residuals, start.A.diagonal(), np.ones(1)
    return posterior, start, Residuals(responses.y, *fits, responses.log_jacobians[possible])


def learn(space: Space, n_threads: int) -> Learned:
    """Raises ``LinAlgError`` where that fails in float64."""
    teachers = np.setdiff1d(space.teachers, space.wild, assume_unique=True)
    # Where the teachers are not ranked, theta must owe nothing to the rows that are.
    y = space.y[teachers if space.groups.has_unranked else space.kept]
    transforms = [transform for transform in RESPONSES if allows(transform.power, y).all()]
    posterior, start, fits = _at_prior(space, teachers, transforms)
    if len(suspects := find_suspects(fits)):
        teachers = np.delete(teachers, suspects)
        posterior, start, _ = _at_prior(space, teachers, transforms)
    with progress_bar(MOST_STEPS, None, "steps") as advance:
        top = posterior.climb(start, advance, n_threads)
    return Learned(posterior.columns, top.point.theta, teachers, paybacks(top))


def as_cache(learned: Learned | None) -> Cache:
    if learned is None:
        return {}
    return {"theta": learned.theta, "teachers": learned.teachers, "paybacks": learned.paybacks}


def recall(space: Space, cache: Cache) -> Learned | None:
    if "theta" not in cache:
        return None
    theta, teachers, factors = cache["theta"], cache["teachers"], cache["paybacks"]
    if np.isin(teachers, space.teachers).all() and 0 < len(teachers) == len(factors):
        columns = Columns.of(space.views_of(teachers))[0]
        fits = len(theta) == sum(map(len, weighed_columns(columns)))
        if fits and (np.abs(theta) < 100).all() and ((factors >= 1) & (factors < 2)).all():
            return Learned(columns, theta, np.asarray(teachers), factors)
    raise ValueError("its learned covariance does not fit its rows")
