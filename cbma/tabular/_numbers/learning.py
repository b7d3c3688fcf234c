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
from cbma.tabular._learning.jackknife import corrections
from cbma.tabular._learning.posterior import MOST_STEPS, Point, Posterior
from cbma.tabular._learning.terms import weighed_columns
from cbma.tabular._numbers.outliers import Residuals, find_suspects
from cbma.tabular._numbers.responses import Responses
from cbma.tabular._scaling.landmarks import shuffled
from cbma.tabular._space import Cache, Space

# From this many rows, the optimiser starts where one on a third of them ends. On public tables of
# 1,000 rows that saves a fifth of its time, and a half or a quarter does much the same.
_MANY_ROWS = 600


def _suspects(posterior: Posterior, point: Point, y: Floats) -> Indices:
    w = point.terms.noise.variances**-0.5
    fits = point.log_evidence, point.squares, point.residuals / w, point.A.diagonal() / w**2, w
    return find_suspects(Residuals(y, *fits, posterior.log_jacobians))


def _rough_theta(posterior: Posterior, rows: Indices, y: Floats) -> Floats:
    few = posterior.of_rows(rows)
    if len(suspects := _suspects(few, start := few.start(), y[rows])):
        few = posterior.of_rows(np.delete(rows, suspects))
        start = few.start()
    return few.optimise(start, lambda steps: None).point.theta


def _start(
    space: Space, subsample: Indices, transforms: Sequence[Transform]
) -> tuple[Posterior, Point]:
    if is_constant(y := space.y[subsample]):
        raise np.linalg.LinAlgError("The subsample has one y.")
    responses = Responses.of(y, transforms, space.score)
    possible = slice(responses.possible)
    views = space.views_of(subsample)
    # A step holds about a dozen arrays over the rows' features, and as many over pairs of rows.
    width = sum(space.scaling.effect_counts) + 14 * views[0].numbers.shape[1]
    require_room_to_fit(8.0 * 12 * len(y) * (width + len(y)), views[0])
    columns, inputs = Columns.of(views)
    posterior = Posterior(columns, inputs, responses.z[possible], responses.log_jacobians[possible])
    if len(y) >= _MANY_ROWS:
        third = shuffled(space.cells.take(subsample), space.labels, y)[: len(y) // 3]
        with suppress(np.linalg.LinAlgError):
            if not is_constant(y[third]):
                return posterior, posterior.start(_rough_theta(posterior, third, y))
    return posterior, posterior.start()


def learn(space: Space, n_threads: int) -> Learned:
    """Raises ``LinAlgError`` where that fails in float64."""
    subsample = np.setdiff1d(space.subsample, space.outliers, assume_unique=True)
    # Where the subsample is not ranked, theta must owe nothing to the rows that are.
    y = space.y[subsample if space.groups.has_unranked else space.kept]
    transforms = [transform for transform in RESPONSES if allows(transform.power, y).all()]
    posterior, start = _start(space, subsample, transforms)
    if len(suspects := _suspects(posterior, start, space.y[subsample])):
        subsample = np.delete(subsample, suspects)
        posterior, start = _start(space, subsample, transforms)
    with progress_bar(MOST_STEPS, None, "steps") as advance:
        top = posterior.optimise(start, advance, n_threads)
    return Learned(posterior.columns, top.point.theta, subsample, corrections(top))


def as_cache(learned: Learned | None) -> Cache:
    if learned is None:
        return {}
    return {"theta": learned.theta, "teachers": learned.subsample, "paybacks": learned.corrections}


def recall(space: Space, cache: Cache) -> Learned | None:
    if "theta" not in cache:
        return None
    theta, subsample, factors = cache["theta"], cache["teachers"], cache["paybacks"]
    if np.isin(subsample, space.subsample).all() and 0 < len(subsample) == len(factors):
        columns = Columns.of(space.views_of(subsample))[0]
        fits = len(theta) == sum(map(len, weighed_columns(columns)))
        if fits and (np.abs(theta) < 100).all() and ((factors >= 1) & (factors < 2)).all():
            return Learned(columns, theta, np.asarray(subsample), factors)
    raise ValueError("its learned covariance does not fit its rows")
