"""Large batches: memory, time for each row, latency, growth and Dask's overhead."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
from workloads import ALPHA, SIXTEEN_MODELS, linear_data, workload

import cbma


def build(kind, rows):
    if kind == "from_linear":
        X, y, X_new = linear_data(300, rows)
        return cbma.from_linear(X, y, SIXTEEN_MODELS), X_new
    problem = workload(309, rows, 100)
    return cbma.from_models(problem.models(), problem.X, problem.y), problem.X_new


def measure(kind, rows, n_threads):
    """In a fresh process: seconds for each of a tenth of the rows and of all, and peak memory."""
    predictor, new = build(kind, rows)
    process, done = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            resident.append(process.memory_info().rss)

    def a_row(count):
        start = time.perf_counter()
        sets = predictor.predict_set(new[:count], alpha=ALPHA, n_threads=n_threads)
        assert len(sets) == count
        return (time.perf_counter() - start) / count

    threading.Thread(target=watch).start()
    before, whole, after = a_row(rows // 10), a_row(rows), a_row(rows // 10)
    done.set()
    return (before + after) / 2, whole, max(resident) - resident[0]


@pytest.mark.parametrize(("kind", "rows"), [("from_linear", 1_000_000), ("from_models", 200_000)])
def test_large_batch(kind, rows, benchmark, report):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        task = pool.submit(measure, kind, rows, psutil.cpu_count())
        tenth, whole, memory = benchmark.pedantic(task.result)
    report(
        "Large batches",
        {
            "predictor": kind,
            "rows": f"{rows:,}",
            "time": f"{whole * rows:.0f} s",
            "speed against a tenth of the rows": f"{tenth / whole:.2f}x",
            "peak memory above the inputs, outputs included": f"{memory / 1e6:.0f} MB",
        },
    )


def test_single_row(race, report):
    X, y, row = linear_data(300, 1)
    calls = {
        "one exact model": (cbma.from_linear(X, y, [range(10)]), row),
        "16 exact models": build("from_linear", 1),
        "from_models": build("from_models", 1),
    }
    best = race(
        {n: lambda p=p, x=x: [p.predict_set(x) for _ in range(200)] for n, (p, x) in calls.items()}
    )
    report("Latency of a single-row call", {n: f"{1e6 * best[n] / 200:,.0f} us" for n in calls})


def test_a_glm(race, report, tmp_path):
    rng, n, draws = np.random.default_rng(0), 200, 4000
    columns = (
        rng.uniform(1, 3, n + 5000),
        rng.choice(["a", "b"], n + 5000),
        np.arange(n + 5000) % 20,
    )
    X = pd.DataFrame(dict(zip(("dose", "arm", "site"), columns, strict=True)))
    slopes, sigma = rng.normal([0.2, 0.5, -0.3], 0.05, (draws, 3)), rng.uniform(0.9, 1.1, draws)
    sites = rng.normal(rng.normal(0, 0.5, 20), 0.1, (draws, 20))

    def means(X):
        return slopes @ np.array([X.dose**0, np.log(X.dose), X.arm == "b"]) + sites[:, X.site]

    effects = cbma.GroupEffects("site", pd.DataFrame(sites), sigma / 2)
    models = {
        "GLM": cbma.GLM("normal", "np.log(dose) + arm", slopes, effects=effects, sigma=sigma),
        "function": cbma.Model(lambda X: cbma.Normal(means(X), sigma[:, None])),
    }
    y, row = rng.normal(means(X[:n])[0]), {"dose": [2.0], "arm": ["a"], "site": [3]}
    fits = {name: cbma.from_models(model, X[:n], y) for name, model in models.items()}
    fits["GLM"].save(path := tmp_path / "fit.cbma")
    code = f"import cbma; cbma.load({str(path)!r}).predict_set({row})"
    runs = {name: lambda fit=fit: fit.predict_set(X[n:]) for name, fit in fits.items()}
    runs["rows"] = lambda: [fits["GLM"].predict_set(row) for _ in range(200)]
    best = race(runs | {"cold": lambda: subprocess.run([sys.executable, "-c", code], check=True)})
    report(
        "A GLM with group effects, 4,000 draws",
        {
            "from a cold start to a first set": f"{best['cold']:.2f} s",
            "a call for one row": f"{5 * best['rows']:.2f} ms",
            "speed against a function, 5,000 rows": f"{best['function'] / best['GLM']:.2f}x",
        },
    )


def test_growth(race, report):
    sizes = {"usual": {}, "10 n": {"n": 3090}, "10 T": {"draws": 40_000}, "10 K": {"models": 30}}
    runs = {}
    for name, size in sizes.items():
        problem = workload(**{"n": 309, "m": 200, "points": 100} | size)
        predictor = cbma.from_models(problem.models(), problem.X, problem.y)
        runs[name] = lambda p=predictor, new=problem.X_new: p.predict_set(new, alpha=ALPHA)
    best = race(runs, rounds=3)
    times = {name: f"{1e6 * seconds / 200:,.0f} us" for name, seconds in best.items()}
    report("from_models: time for each row at ten times the size", times)


@pytest.mark.parametrize(("kind", "rows"), [("from_linear", 80_000), ("from_models", 16_000)])
def test_dask(kind, rows, race, report):
    import dask.array as da
    from distributed import Client, LocalCluster

    predictor, new = build(kind, rows)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=psutil.cpu_count(), **options) as cluster, Client(cluster):
        lazy = da.from_array(new, (rows // 16, -1))
        runs = {
            "dask": lambda: predictor.predict_set(lazy).compute(),
            "in process": lambda: predictor.predict_set(new),
        }
        best = race(runs, rounds=3)
    speed = f"{best['in process'] / best['dask']:.2f}x"
    report("Dask on local workers", {"predictor": kind, "rows": f"{rows:,}", "speed": speed})


def test_ctrl_c(benchmark, report):
    """On the slowest path, where every score is a dot product."""
    noise = np.random.default_rng(0).normal(size=(4000, 3000))
    predictor = cbma.from_loglik(noise, score="posterior")
    new = np.broadcast_to(noise[:, :1, None] - 1, (4000, 1, 10**6))

    def interrupted():
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            predictor.p_values(new)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    benchmark.pedantic(interrupted, rounds=5)
    signal.signal(signal.SIGINT, previous)
    report("Ctrl-C", {"longest wait": f"{1e3 * (benchmark.stats.stats.max - 0.5):.0f} ms"})
