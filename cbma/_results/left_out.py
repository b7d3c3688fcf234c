"""The table of how each training row fares when it is predicted from the others."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import Floats
from cbma._input.groups import Groups

if TYPE_CHECKING:
    import pandas

# Scores whose logs are this close count as tied.
_TIED = 1e-9


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """Each is (n,), in the order of the training rows; or None where it is not known."""

    #: Higher for a row that conforms better.
    log_scores: Floats
    y: Any = None
    predicted: Any = None
    ess: Floats | None = None

    def to_frame(self, groups: Groups) -> "pandas.DataFrame":
        import pandas

        p_values = np.empty(len(self.log_scores))
        for group in np.unique(codes := groups.codes):
            members = codes == group
            own = self.log_scores[members]
            p_values[members] = np.sort(own).searchsorted(own + _TIED, side="right") / len(own)
        columns = {"y": self.y, "predicted": self.predicted, "p_value": p_values, "ess": self.ess}
        given = slice(None) if groups.of_given is None else groups.of_given
        known = {
            name: np.array(values)[given] for name, values in columns.items() if values is not None
        }
        return pandas.DataFrame(known, index=groups.index)
