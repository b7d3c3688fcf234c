"""Large inputs: chunks, iterators, progress bars and refusals."""

import io
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from problems import (
    assert_same_sets,
    batch_tolerance,
    each_kind_of_predictor,
    regression,
    run_python,
)

import cbma
from cbma._runtime import call as _call

KINDS = each_kind_of_predictor()


def rows_of(new, span):
    return [array[:, span] for array in new] if isinstance(new, list) else new[span]


@pytest.mark.parametrize("kind", KINDS)
def test_an_iterator_gives_the_same_sets_a_batch_at_a_time(kind):
    predictor, new, grid = KINDS[kind]
    spans, taken = [slice(0, 9), slice(9, 9), slice(9, 23)], []

    def batches():
        for span in spans:
            taken.append(span)
            yield rows_of(new, span)

    whole = predictor.predict_set(new, grid)
    for count, sets in enumerate(predictor.iter_sets(batches(), grid), start=1):
        assert len(taken) == count
        assert_same_sets(sets, whole[taken[-1]], batch_tolerance(kind))
    assert taken == spans


@pytest.mark.parametrize("kind", KINDS)
def test_an_error_names_the_row_in_the_whole_input(kind):
    predictor, new, grid = KINDS[kind]
    new = [array.copy() for array in new] if kind == "arrays" else new.copy()
    takes_gaps = isinstance(predictor, cbma.DataPredictor)
    bad, message = (np.inf, r"inf.* row 17\b") if takes_gaps else (np.nan, r"NaN.* row 17\b")
    if kind == "arrays":
        new[1][5, 17, 2] = np.nan
    else:
        getattr(new, "iloc", new)[17, 0] = bad
    with pytest.raises(ValueError, match=message):
        predictor.predict_set(new, grid, working_memory=1e-2)
    with pytest.raises(ValueError, match=message):
        list(predictor.iter_sets([rows_of(new, slice(s, s + 5)) for s in range(0, 23, 5)], grid))


def test_an_error_inside_a_likelihood_names_the_row_in_the_whole_input():
    model = cbma.Model(lambda X: cbma.Normal(np.zeros((99, 1)), X[:, 0]))
    predictor = cbma.from_models({"flat": model}, np.ones((20, 1)), np.linspace(-2, 2, 20))
    with pytest.raises(ValueError, match=r"'flat', Normal's scale is -1 at row 17\b"):
        predictor.predict_set(np.where(np.arange(30) == 17, -1.0, 1), working_memory=1e-2)


def test_an_iterator_warns_once_with_the_total():
    predictor, new, _ = KINDS["closed form"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = list(predictor.iter_sets([new] * 3, np.linspace(2.5, 3, 9)))
    truncated, empty = (str(warning.message) for warning in caught)
    assert f"{3 * results[0].truncated.sum()} of 69 sets are truncated" in truncated
    assert f"{3 * (results[0].n_pieces == 0).sum()} of 69 sets are empty" in empty


def test_the_working_memory_bounds_what_a_call_allocates():
    problem = regression(1, m=3000, draws=(1000, 1000))
    models = [cbma.Model(lambda X, f=f: cbma.Normal(f.loc(X), f.sigma), -1) for f in problem.fits]
    predictor = cbma.from_models(models, problem.X, problem.y)
    tracemalloc.start()
    predictor.p_values(problem.X_new, [0.0], working_memory=4, n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # All the rows at once would take 48 MB, and the kernel's own buffers are about 1 MB.
    assert peak < 6e6


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA counts mapped heap on Linux only")
@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_a_memory_map_larger_than_the_heap_streams_through(dtype, tmp_path):
    shape = (500, 3000, 50)
    np.lib.format.open_memmap(tmp_path / "new.npy", "w+", dtype, shape)[:, -1] = -9
    output = run_python(f"""
        import resource, psutil, numpy as np, cbma
        predictor = cbma.from_loglik(np.full((500, 30), -1.0), score="posterior", n_threads=1)
        new = np.load("{tmp_path}/new.npy", mmap_mode="r")
        limit = psutil.Process().memory_info().data + new.nbytes // 3
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
        print(predictor.predict_set(new, discrete=True, working_memory=20).size[-2:].tolist())
    """)
    assert output == "[50.0, 0.0]\n"


def test_a_result_that_cannot_fit_is_refused_at_once():
    predictor, new, _ = KINDS["closed form"]
    rows, grid = np.broadcast_to(new[0], (10**6, 3)), np.linspace(0, 1, 10**7)
    for method, size in ((predictor.p_values, "80,000"), (predictor.predict_set, "20,000")):
        with pytest.raises(cbma.TooLargeError, match=f"needs {size}.* GB.*iter_sets"):
            method(rows, grid)


def test_a_working_set_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs 8,000.* Thin the draws"):
        cbma.from_loglik(np.broadcast_to(0.0, (10**6, 10**6)))
    predictor = cbma.from_loglik(np.zeros((10**4, 9)))
    with pytest.raises(MemoryError, match="1 new row at once"):
        predictor.p_values(np.broadcast_to(np.int8(0), (10**4, 2, 10**7)))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet_seconds", "progress", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 3600, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 3600, True, True),
    ],
)
def test_the_progress_bar(stream, quiet_seconds, progress, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_call, "_QUIET_SECONDS", quiet_seconds)
    predictor, new, _ = KINDS["mixture"]
    predictor.predict_set(new, progress=progress)
    output = sys.stderr.getvalue()
    assert ("100%" in output and "<00:00" in output and "rows/s" in output) if shown else not output
