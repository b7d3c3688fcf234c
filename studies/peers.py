"""cbma against MAPIE and crepes, on public data sets."""

import argparse
import time
import warnings

import numpy as np
from data_sets import GROUPS, load, noisiest_fifth, split
from joblib import Memory, Parallel, delayed
from peer_methods import ALPHA, BASELINE, PEERS, interval_scores
from tables import geometric_mean, print_table
from threadpoolctl import threadpool_limits

import cbma

TEST_ROWS, FEWEST_TEST_ROWS = 100, 30
SIZES = 50, 200
OURS = {
    "from_data": lambda frame, matrix, y: cbma.from_data(frame, y, n_threads=1),
    "from_data, tail": lambda frame, matrix, y: cbma.from_data(frame, y, score="tail", n_threads=1),
    "from_linear": lambda frame, matrix, y: cbma.from_linear(matrix, y, n_threads=1),
    "from_linear, paper's": lambda frame, matrix, y: cbma.from_linear(
        matrix, y, score="posterior", n_threads=1
    ),
}
METHODS = [*OURS, *PEERS]


def predict(method, name, n, seed):
    """For each test row its coverage, size, lower end and upper end; and the seconds in all."""
    (frame, matrix, y), (train, test) = load(name), split(name, n, seed, TEST_ROWS)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        if method in PEERS:
            lower, upper = PEERS[method](matrix[train], y[train], matrix[test]).T
            seconds = time.perf_counter() - start
            return np.array(
                [(lower <= y[test]) & (y[test] <= upper), upper - lower, lower, upper]
            ), seconds
        predictor = OURS[method](frame.iloc[train], matrix[train], y[train])
        new = frame.iloc[test] if method.startswith("from_data") else matrix[test]
        sets = predictor.predict_set(new, alpha=ALPHA)
        seconds = time.perf_counter() - start
        # An empty set is scored as the point prediction.
        ends = np.where(sets.n_pieces > 0, [sets.lower, sets.upper], predictor.predict(new))
    return np.array([sets.contains(y[test]), sets.size, *ends]), seconds


def measure(method, name, n, repeats, memory):
    """Coverage, that of the noisiest fifth, mean size, mean interval score, and median seconds."""
    run = memory.cache(predict) if method in PEERS else predict
    results = [run(method, name, n, seed) for seed in range(repeats)]
    covered, size, lower, upper = np.hstack([rows for rows, _ in results])
    test = np.concatenate([split(name, n, seed, TEST_ROWS)[1] for seed in range(repeats)])
    y, noisy = load(name)[2][test], memory.cache(noisiest_fifth)(name)[test]
    score = interval_scores(lower, upper, y)
    seconds = np.median([seconds for _, seconds in results])
    return covered.mean(), covered[noisy].mean(), size.mean(), score.mean(), seconds


def summary_rows(results):
    """`results` is (data sets, methods, measures). An unbounded set makes a mean infinite."""
    coverage, noisy, size, score, seconds = np.moveaxis(results, 2, 0)
    baseline = [METHODS.index(BASELINE)]
    best_peer = size[:, len(OURS) :].min(axis=1, keepdims=True)
    columns = {
        "coverage": coverage.mean(axis=0),
        "noisiest fifth": noisy.mean(axis=0),
        "size": geometric_mean(size / size[:, baseline]),
        "worst size": (size / size[:, baseline]).max(axis=0),
        "size over best peer": geometric_mean(size / best_peer),
        "interval score": geometric_mean(score / score[:, baseline]),
    }
    return [
        {"method": method}
        | {label: f"{values[k]:.3f}" for label, values in columns.items()}
        | {"ms": f"{1e3 * geometric_mean(seconds)[k]:,.0f}"}
        for k, method in enumerate(METHODS)
    ]


def compare(n, repeats, memory):
    """Prints the tables for one number of training rows, and returns each data set's sizes."""
    names = [
        d for group in GROUPS.values() for d in group if len(load(d)[2]) >= n + FEWEST_TEST_ROWS
    ]
    jobs = (delayed(measure)(m, name, n, repeats, memory) for name in names for m in METHODS)
    results = dict(
        zip(names, np.reshape(Parallel(-1)(jobs), (len(names), len(METHODS), -1)), strict=True)
    )
    sizes = {name: r[:, 2] / r[METHODS.index(BASELINE), 2] for name, r in results.items()}
    cells = {
        name: (f"{s:.2f} ({c:.2f})" for s, c in zip(sizes[name], r[:, 0], strict=True))
        for name, r in results.items()
    }
    rows = [{"data": name} | dict(zip(METHODS, cells[name], strict=True)) for name in names]
    print_table(f"{n} training rows: size over {BASELINE} (coverage)", rows)
    for label, group in GROUPS.items():
        chosen = np.array([results[name] for name in group if name in results])
        print_table(f"{n} training rows: {len(chosen)} of the {label}", summary_rows(chosen))
    return sizes


def draw(sizes_by_n, path):
    """Each data set's sizes: from_data's, and the best peer's."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), layout="constrained")
    names = sorted(sizes_by_n[50], key=lambda name: -sizes_by_n[50][name][0])
    for ax, n in zip(figure.subplots(1, 2, sharey=True, sharex=True), (50, 200), strict=True):
        sizes = np.array([sizes_by_n[n].get(name, np.full(len(METHODS), np.nan)) for name in names])
        ax.hlines(names, sizes[:, 0], sizes[:, len(OURS) :].min(axis=1), color="0.8")
        ax.plot(
            sizes[:, len(OURS) :].min(axis=1), names, "s", color="C1", label="best of five peers"
        )
        ax.plot(sizes[:, 0], names, "o", color="C0", label="cbma.from_data")
        ax.axvline(1, color="grey", linestyle="--", linewidth=1)
        ax.set(title=f"{n} training rows", xlabel=f"mean size, over {BASELINE}", xlim=(0, 1.1))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=6)
    parser.add_argument("--cache", help="a folder that keeps the peers' results between runs")
    parser.add_argument("--picture", help="where to save a picture of the sizes")
    arguments = parser.parse_args()
    memory = Memory(arguments.cache, verbose=0)
    sizes = {n: compare(n, arguments.repeats, memory) for n in SIZES}
    if arguments.picture:
        draw(sizes, arguments.picture)
