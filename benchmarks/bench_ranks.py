"""from_loglik on arrays, against the dense computation."""

import baselines
import numpy as np
import pytest
from workloads import ALPHA, SIZES, workload

import cbma


def dense_baseline(train, probs, new):
    """The faster library's name, and its run at its best block size, chosen on 20 rows."""
    choices = [("NumPy", baselines.numpy_ranks, block) for block in (250, 500, 1000)]
    choices += [("JAX", baselines.jax_ranks, block) for block in (5, 20)]
    some = [array[:, :20] for array in new]
    trials = [build(train, probs, some, block) for _, build, block in choices]
    name, build, block = choices[trials.index(baselines.fastest(trials))]
    return name, build(train, probs, new, block)


@pytest.mark.parametrize("size", SIZES)
def test_core(size, race, report):
    problem = workload(*SIZES[size])
    train, new = problem.train(), problem.new()
    predictor = cbma.from_loglik(train, problem.evidence)
    probs, papers = (
        predictor.model_probs,
        cbma.from_loglik(train, problem.evidence, score="posterior"),
    )
    baseline, dense = dense_baseline(train, probs, new)
    ranks = np.rint(predictor.p_values(new) * (len(problem.y) + 1))
    some = [array[:, :10].copy() for array in new]
    np.testing.assert_array_equal(
        ranks[:10], baselines.numpy_ranks(train, probs, some, 256, np.float64)()
    )
    best = race(
        {
            "predict_set": lambda: predictor.predict_set(new, problem.grid, alpha=ALPHA),
            "p_values": lambda: predictor.p_values(new),
            "set, one thread": lambda: predictor.predict_set(
                new, problem.grid, alpha=ALPHA, n_threads=1
            ),
            "p, one thread": lambda: predictor.p_values(new, n_threads=1),
            "predict_set, posterior": lambda: papers.predict_set(new, problem.grid, alpha=ALPHA),
            "p_values, posterior": lambda: papers.p_values(new),
            "read": baselines.read_everything(new),
            baseline: dense,
        },
        rounds=3 if size == "large" else 6,
    )
    bandwidth = sum(array.nbytes for array in new) / 1e9 / best["read"]
    for method, serial in (("predict_set", "set, one thread"), ("p_values", "p, one thread")):
        papers_time = best[f"{method}, posterior"]
        report(
            "Arrays: speed-up over the faster dense float32 baseline",
            {
                "workload": size,
                "method": method,
                "time": f"{1e3 * best[method]:.0f} ms",
                "baseline": f"{baseline}, {1e3 * best[baseline]:.0f} ms",
                "speed-up": f"{best[baseline] / best[method]:.1f}x",
                "if it only read": f"{best[baseline] / best['read']:.1f}x",
                "read bandwidth used": f"{best['read'] / best[method]:.0%} of {bandwidth:.0f} GB/s",
                "speed-up from threads": f"{best[serial] / best[method]:.2f}x",
                "speed under the paper's score": f"{best[method] / papers_time:.2f}x",
            },
        )


@pytest.mark.parametrize("size", SIZES)
def test_the_whole_call(size, race, report):
    """The baseline is NumPy's with its own set-up. JAX's would add its compilation."""
    problem = workload(*SIZES[size])
    train, new = problem.train(), problem.new()
    probs = cbma.from_loglik(train, problem.evidence).model_probs
    some = [array[:, :20] for array in new]
    trials = {baselines.numpy_ranks(train, probs, some, block): block for block in (250, 500, 1000)}
    block = trials[baselines.fastest(list(trials))]
    best = race(
        {
            "whole": lambda: cbma.from_loglik(train, problem.evidence).predict_set(
                new, problem.grid, alpha=ALPHA
            ),
            "constructor": lambda: cbma.from_loglik(train, problem.evidence),
            "baseline": lambda: baselines.numpy_ranks(train, probs, new, block)(),
        },
        rounds=3 if size == "large" else 6,
    )
    report(
        "Arrays: from_loglik and a first batch together",
        {"workload": size}
        | {name: f"{1e3 * best[name]:.0f} ms" for name in ("constructor", "whole", "baseline")}
        | {"speed-up": f"{best['baseline'] / best['whole']:.1f}x"},
    )


@pytest.mark.parametrize(("n", "covariates"), [(309, 20), (1000, 100)])
def test_many_parameters(n, covariates, race, report):
    problem = workload(n, *SIZES["medium"][1:], shared=covariates - 1)
    train, new = problem.train(), problem.new()
    predictor = cbma.from_loglik(train, problem.evidence)
    baseline, dense = dense_baseline(train, predictor.model_probs, new)
    methods = {
        "predict_set": lambda: predictor.predict_set(new, problem.grid, alpha=ALPHA),
        "p_values": lambda: predictor.p_values(new),
    }
    best = race(methods | {baseline: dense}, rounds=3)
    row = {name: f"{best[baseline] / best[name]:.1f}x" for name in methods}
    report("Arrays: speed-up with many covariates", {"n": n, "covariates": covariates} | row)


@pytest.mark.parametrize("size", SIZES)
def test_nothing_screened(size, race, report):
    """Independent noise has no structure to bound, and puts the new score amid the others."""
    n, _, points = SIZES[size]
    rng = np.random.default_rng(0)
    train = [rng.normal(size=(4000, n)) for _ in range(3)]
    new = [rng.normal(size=(4000, 2000 // points, points)) - 1 for _ in range(3)]
    predictor = cbma.from_loglik(train, model_probs=np.full(3, 1 / 3))
    dense = baselines.fastest(
        [
            baselines.numpy_ranks(train, predictor.model_probs, new, b, np.float64)
            for b in (250, 1000)
        ]
    )
    np.testing.assert_array_equal(np.rint(predictor.p_values(new) * (n + 1)), dense())
    best = race(
        {
            "cbma": lambda: predictor.p_values(new),
            "one thread": lambda: predictor.p_values(new, n_threads=1),
            "dense": dense,
        },
        rounds=3,
    )
    report(
        "Arrays where screening decides nothing: p_values",
        {
            "n": n,
            "speed against dense float64 BLAS": f"{best['dense'] / best['cbma']:.2f}x",
            "speed-up from threads": f"{best['one thread'] / best['cbma']:.2f}x",
        },
    )
