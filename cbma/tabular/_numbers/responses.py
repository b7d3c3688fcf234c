"""The functions of y that from_data's models are fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._conjugate.floor import Floor
from cbma._conjugate.transforms import Response, Transform, allows
from cbma._input.arrays import Floats
from cbma._scores import Score

# Stands for the log Jacobian of a y that a response cannot produce.
_LOG_IMPOSSIBLE = -1e5


@dataclass(frozen=True)
class Responses:
    """The responses that all the training rows allow, and then those that one row rules out.

    The latter have no evidence, but they count in that one row's score, where it is left out.
    """

    y: Floats
    transforms: list[Transform]
    responses: list[Response]
    possible: int
    #: (T, n)
    z: Floats
    log_jacobians: Floats
    floor: Floor

    @classmethod
    def of(cls, y: Floats, space: Sequence[Transform], score: Score) -> "Responses":
        outside = {t: np.count_nonzero(~allows(t.power, y)) for t in space}
        usable = [t for t in space if t.power is None or (outside[t] < 2 and y.max() > 0)]
        usable = [t for t in usable if np.ptp(y[allows(t.power, y)]) > 0]
        transforms = sorted(usable, key=outside.__getitem__)
        powers = [t.power for t in space if t.power is not None]
        floor = Floor.of(y, powers if any(t.power is not None for t in usable) else [], score)
        responses = [Response.of(t, y, True, floor.value) for t in transforms]
        z = np.array([response.forward(y) for response in responses])
        with np.errstate(invalid="ignore"):
            logs = np.array([response.log_jacobian(y) for response in responses])
        for t, row in np.argwhere(z == -np.inf):
            # Only the tail score reads this z, and it must find the row far below the others.
            others = np.delete(z[t], row)
            z[t, row] = others.min() - score.by_tails * 300 * np.ptp(others)
            logs[t, row] = _LOG_IMPOSSIBLE
        return cls(y, transforms, responses, sum(not outside[t] for t in usable), z, logs, floor)
