"""California housing (Pace and Barry, 1997), with the columns that the paper uses."""

import codecs
import io
from pathlib import Path

import numpy as np
import pandas as pd

COLUMNS = [
    "median_income",
    "housing_median_age",
    "total_rooms",
    "total_bedrooms",
    "population",
    "households",
    "latitude",
    "longitude",
    "median_house_value",
]


def read(path):
    """The raw census CSV as a frame, with NaN where a cell is blank."""
    try:
        content = Path(path).read_bytes()
        marked = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if marked else "utf-8-sig")
        separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        frame = pd.read_csv(io.StringIO(text), sep=separator, index_col=False, dtype=str)
    except (OSError, ValueError) as error:
        raise SystemExit(f"{path} cannot be read as CSV in UTF-8 or UTF-16: {error}") from None
    frame = frame.rename(columns=lambda column: column.strip().lower())
    if missing := [column for column in COLUMNS if column not in frame]:
        raise SystemExit(f"{path} needs a first line with the columns {missing}.")
    raw = frame[COLUMNS].replace(r"^\s*$", np.nan, regex=True).dropna(how="all")
    if raw.empty:
        raise SystemExit(f"{path} has no rows.")
    table = raw.apply(pd.to_numeric, errors="coerce")
    unreadable = raw.notna() & ~np.isfinite(table)
    if unreadable.any(axis=None):
        row, column = unreadable.stack().idxmax()
        raise SystemExit(
            f"{path}, row {row + 1}: {column} is {raw.at[row, column]!r}, not a number."
        )
    return table.join(frame.filter(["ocean_proximity"]))


def load(path):
    """X and y from the raw census CSV, or from scikit-learn's loader where `path` is None."""
    if path is None:
        from sklearn.datasets import fetch_california_housing

        return fetch_california_housing(return_X_y=True)
    table = read(path)[COLUMNS]
    print(f"\nLeft out {table.isna().any(axis=1).sum()} of {len(table)} rows with a missing value.")
    income, age, rooms, bedrooms, people, homes, north, east, value = table.dropna().to_numpy().T
    X = np.column_stack(
        [income, age, rooms / homes, bedrooms / homes, people, people / homes, north, east]
    )
    return X, value / 1e5
