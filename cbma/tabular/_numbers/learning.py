"""Learns a space's covariance, or takes it from an earlier fit."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cbma._conjugate.transforms import Transform, allows
from cbma._input.arrays import Floats, Indices, is_constant
from cbma._runtime.call import progress_bar
from cbma.tabular._covariances import RESPONSES
from cbma.tabular._embedding import require_room_to_fit
from cbma.tabular._learning.columns import Columns
from cbma.tabular._learning.covariance import Learned
from cbma.tabular._learning.payback import paybacks
from cbma.tabular._learning.posterior import MOST_STEPS, Point, Posterior
from cbma.tabular._learning.terms import weighed_columns
from cbma.tabular._numbers.responses import Responses
from cbma.tabular._numbers.wild import Residuals, find_suspects
from cbma.tabular._scaling.landmarks import shuffled
from cbma.tabular._space import Cache, Space

# From this many teachers, the climb starts where one on a third of them ends. On public tables of
# 1,000 rows that saves a fifth of its time, and a half or a quarter does much the same.
_MANY_TEACHERS = 600


def _suspects(posterior: Posterior, point: Point, y: Floats) -> Indices:
    w = point.terms.noise.variances**-0.5
    fits = point.log_evidence, point.squares, point.residuals / w, point.A.diagonal() / w**2, w
    return find_suspects(Residuals(y, *fits, posterior.log_jacobians))


def _rough_theta(posterior: Posterior, rows: Indices, y: Floats) -> Floats:
    few = posterior.of_rows(rows)
    if len(suspects := _suspects(few, start := few.start(), y[rows])):
        few = posterior.of_rows(np.delete(rows, suspects))
        start = few.start()
    return few.climb(start, lambda steps: None).point.theta


def _start(
    space: Space, teachers: Indices, transforms: Sequence[Transform]
) -> tuple[Posterior, Point]:
    if is_constant(y := space.y[teachers]):
        raise np.linalg.LinAlgError("The rows that teach have one y.")
    responses = Responses.of(y, transforms, space.score)
    possible = slice(responses.possible)
    views = space.views_of(teachers)
    # A step holds about a dozen arrays over the rows' features, and as many over pairs of rows.
    width = sum(space.scaling.effect_counts) + 14 * views[0].numbers.shape[1]
    require_room_to_fit(8.0 * 12 * len(y) * (width + len(y)), views[0])
    columns, inputs = Columns.of(views)
    posterior = Posterior(columns, inputs, responses.z[possible], responses.log_jacobians[possible])
    if len(y) >= _MANY_TEACHERS:
        third = shuffled(space.cells.take(teachers), space.labels, y)[: len(y) // 3]
        with suppress(np.linalg.LinAlgError):
            if not is_constant(y[third]):
                return posterior, posterior.start(_rough_theta(posterior, third, y))
    return posterior, posterior.start()


def learn(space: Space, n_threads: int) -> Learned:
    """Raises ``LinAlgError`` where that fails in float64."""
    teachers = np.setdiff1d(space.teachers, space.wild, assume_unique=True)
    # Where the teachers are not ranked, theta must owe nothing to the rows that are.
    y = space.y[teachers if space.groups.has_unranked else space.kept]
    transforms = [transform for transform in RESPONSES if allows(transform.power, y).all()]
    posterior, start = _start(space, teachers, transforms)
    if len(suspects := _suspects(posterior, start, space.y[teachers])):
        teachers = np.delete(teachers, suspects)
        posterior, start = _start(space, teachers, transforms)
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
