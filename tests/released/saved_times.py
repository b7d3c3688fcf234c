"""The predictors in format-1-times, which version 0.3.0 wrote under pandas 2.2:
python saved_times.py FOLDER
"""

import datetime
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cbma

T = np.arange(27)
X, Y = pd.DataFrame({"x": np.sin(T)}), np.sin(T) + np.cos(7 * T) / 3 + T // 9
DAYS = pd.date_range("2020-01-01", periods=27, freq="17D")
NAMED_OFFSET = datetime.timezone(datetime.timedelta(hours=-7), "PDT")
COLUMNS = {
    "qcut of dates": pd.qcut(DAYS.as_unit("ns"), 3),
    "cut across summer time": pd.cut(DAYS.as_unit("ns").tz_localize("Europe/Paris"), 3),
    "cut of durations": pd.cut(pd.to_timedelta(T * 1_000_000_007, unit="ns"), 3),
    "date groups": DAYS[T // 9],
    "duration groups": DAYS[T // 9] - DAYS[0],
    "end of summer time": pd.date_range("2022-10-29", periods=27, freq="h", tz="Europe/Paris")
    + pd.Timedelta(hours=1),
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(123, "ns"),
}
FRAMES = {name: X.assign(v=column) for name, column in COLUMNS.items()}
FRAMES["named offset"] = X.set_axis(DAYS.tz_localize(NAMED_OFFSET))
FRAMES["binned groups"] = FRAMES["binned formula"] = FRAMES["cut of durations"]
NEW = {name: frame[24:] for name, frame in FRAMES.items()}


def path_of(folder, name):
    return folder / f"{name.replace(' ', '-')}.cbma"


def build():
    fitted = {}
    for name, frame in FRAMES.items():
        old, y = frame[:24], Y[:24]
        if name in ("end of summer time", "nanoseconds"):
            fitted[name] = cbma.Online(cbma.from_data, old, y)
            fitted[name].predict_set(NEW[name])
        elif name == "binned formula":
            fitted[name] = cbma.from_formulas("y ~ x + v", old.assign(y=y), score="posterior")
        else:
            fitted[name] = cbma.from_data(old, y, groups="v" if "groups" in name else None)
    return fitted


def build_lossy():
    zoned = X.assign(v=DAYS.tz_localize(NAMED_OFFSET), y=Y)
    return {
        "zone in a formula": cbma.from_formulas(
            "y ~ I(v > '2020-06-01')", zoned, score="posterior"
        ),
        "tiny bins": cbma.from_data(X.assign(v=pd.cut(pd.to_timedelta(T, unit="ns"), 3)), Y),
    }


if __name__ == "__main__":
    warnings.simplefilter("error", cbma.CBMAWarning)
    (folder := Path(sys.argv[1])).mkdir()
    for name, fitted in (build() | build_lossy()).items():
        fitted.save(path_of(folder, name))
