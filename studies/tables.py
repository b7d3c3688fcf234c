"""Prints the studies' results as Markdown tables."""

import numpy as np


def mean_and_error(values, digits=3):
    values = np.asarray(values, dtype=float)
    if np.isinf(values).any():
        return "inf"
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def print_table(title, rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    print(f"\n### {title}\n")
    for line in [columns, ["---"] * len(columns), *([r.get(c, "") for c in columns] for r in rows)]:
        print("| " + " | ".join(map(str, line)) + " |", flush=True)


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))
