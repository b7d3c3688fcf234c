"""California housing (Pace and Barry, 1997), with the columns that the paper uses."""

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


def load(path):
    """X and y from the raw census CSV, or from scikit-learn's loader where `path` is None."""
    if path is None:
        from sklearn.datasets import fetch_california_housing

        return fetch_california_housing(return_X_y=True)
    try:
        frame = pd.read_csv(path, index_col=False).rename(columns=lambda c: c.strip().lower())
    except (OSError, ValueError) as error:
        raise SystemExit(f"{path} cannot be read as UTF-8 CSV: {error}") from None
    if missing := [column for column in COLUMNS if column not in frame]:
        raise SystemExit(f"{path} needs a first line with the comma-separated columns {missing}.")
    raw = frame[COLUMNS].replace(r"^\s*$", np.nan, regex=True).dropna(how="all")
    table = raw.apply(pd.to_numeric, errors="coerce")
    unreadable = raw.notna() & ~np.isfinite(table)
    if unreadable.any(axis=None):
        row, column = unreadable.stack().idxmax()
        raise SystemExit(
            f"{path}, row {row + 1}: {column} is {raw.at[row, column]!r}, not a number."
        )
    print(f"\nLeft out {table.isna().any(axis=1).sum()} of {len(table)} rows with a blank cell.")
    income, age, rooms, bedrooms, people, homes, north, east, value = table.dropna().to_numpy().T
    X = np.column_stack(
        [income, age, rooms / homes, bedrooms / homes, people, people / homes, north, east]
    )
    return X, value / 1e5
