"""Dask inputs, on a real cluster of two local processes."""

import os
import signal
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from problems import assert_same_sets, batch_tolerance, each_kind_of_predictor, regression

import cbma

KINDS = each_kind_of_predictor()


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def lazily(new):
    if isinstance(new, list):
        return [da.from_array(new[0], (100, 7, 16)), new[1], da.from_array(new[2], (-1, 11, -1))]
    return dd.from_pandas(new, 4) if isinstance(new, pd.DataFrame) else da.from_array(new, (7, 2))


@pytest.mark.parametrize("kind", KINDS)
def test_results_equal_the_in_process_ones(kind):
    predictor, new, grid = KINDS[kind]
    expected, lazy = predictor.predict_set(new, grid), predictor.predict_set(lazily(new), grid)
    assert isinstance(lazy, cbma.LazySets)
    assert_same_sets(lazy.compute(), expected, tolerance := batch_tolerance(kind))
    numbers = expected.to_frame().drop(columns="labels", errors="ignore")
    pd.testing.assert_frame_equal(
        lazy.to_frame().compute(), numbers, atol=2 * tolerance, rtol=1e-5 + 10 * tolerance
    )
    values = np.linspace(1, 5, 23 * 2).reshape(23, 2) if grid is None else grid
    values = {"classes": ["u", "v"], "counts": np.arange(20)}.get(kind, values)
    np.testing.assert_array_equal(
        predictor.p_values(lazily(new), values).compute(), predictor.p_values(new, values)
    )
    name = predictor.model_names[-1]
    alone = predictor.individual_sets(lazily(new), grid)[name].compute()
    assert_same_sets(alone, predictor.predict_set(new, grid, model=name), tolerance)


def test_dask_backed_xarray_with_groups():
    problem, groups = regression(1, m=9), np.arange(9) % 2
    predictor = cbma.from_loglik(problem.train[0], groups=np.arange(40) % 2)
    new = xr.DataArray(problem.new[0], {"obs": list("abcdefghi")}, ("draw", "obs", "grid")).T
    sets = predictor.predict_set(new.chunk(obs=4), problem.grid, groups=groups).compute()
    expected = predictor.predict_set(new, problem.grid, groups=groups)
    pd.testing.assert_frame_equal(sets.to_frame(), expected.to_frame())
    with pytest.raises(ValueError, match="groups has 10 rows, but new has 9"):
        predictor.predict_set(new.chunk(obs=4), problem.grid, groups=np.zeros(10)).compute()


@pytest.mark.parametrize("as_frame", [True, False])
def test_parquet_keeps_the_index_and_every_piece(as_frame, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    X = pd.DataFrame({"a": x, "b": x + 0.01 * rng.normal(size=40)})
    predictor = cbma.from_linear(
        X, x + 0.1 * rng.normal(size=40), [["a"], ["b"]], prior=cbma.GPrior(1e4)
    )
    new = pd.DataFrame(rng.normal(size=(36, 2)), pd.Index(range(500, 536), name="id"), ["a", "b"])
    new = new if as_frame else new.to_numpy()
    expected = predictor.predict_set(new)
    assert set(expected.n_pieces) == {1, 2}
    lazy = predictor.predict_set(dd.from_pandas(new, 12) if as_frame else da.from_array(new, 3))
    lazy.to_parquet(tmp_path)
    for table in (pd.read_parquet(tmp_path), dd.read_parquet(tmp_path).compute()):
        pd.testing.assert_frame_equal(
            table.drop(columns="pieces"), expected.to_frame(), check_column_type=False
        )
    for j, pieces in enumerate(pd.read_parquet(tmp_path)["pieces"]):
        np.testing.assert_array_equal(np.stack(pieces), expected.intervals(j))
    with pytest.raises(ValueError, match="not empty"):
        lazy.to_parquet(tmp_path)


def test_named_labels_reach_parquet(tmp_path):
    x = np.linspace(-3, 3, 30)
    slopes = np.random.default_rng(0).normal(1, 0.01, (999, 1))
    model = cbma.Model(lambda x: cbma.Bernoulli(logit=slopes * x))
    predictor = cbma.from_models(
        model, x, np.where(x > 0.5, "high", "low"), classes=["low", "high"]
    )
    predictor.predict_set(da.from_array(np.array([-9.0, 9.0]), 1)).to_parquet(tmp_path)
    assert [list(labels) for labels in pd.read_parquet(tmp_path)["labels"]] == [["low"], ["high"]]


def test_errors_and_warnings_speak_of_the_whole_input():
    predictor, new, _ = KINDS["formulas"]
    with pytest.warns(cbma.AlphaWarning, match="23 of 23 sets") as caught:
        predictor.predict_set(lazily(new), alpha=0.01).compute()
    assert len(caught) == 1
    lazy = predictor.predict_set(lazily(new.assign(a=new.a.where(new.index != 20))))
    with pytest.raises(ValueError, match=r"row 20\b"):
        lazy.compute()


def test_the_predictor_goes_to_each_worker_once(tmp_path):
    def arrive():
        with open(tmp_path / "arrivals", "a") as log:
            print(os.getpid(), file=log)
        return Counted()

    class Counted:
        def __reduce__(self):
            return arrive, ()

        def __call__(self, X):
            time.sleep(0.02)
            return np.ones(len(X))

    problem = regression(2, m=40)
    predictor = cbma.from_linear(problem.X, problem.y, [cbma.Linear([0], variance=Counted())])
    sets = predictor.predict_set(da.from_array(problem.X_new, (1, 3))).compute()
    assert_same_sets(sets, predictor.predict_set(problem.X_new))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) == 2


def test_results_survive_a_worker_killed_part_way(client, tmp_path):
    predictor, new, _ = KINDS["models"]

    def load(row):
        if row == 12 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return new[row : row + 1]

    rows = [da.from_delayed(dask.delayed(load)(row), (1, 3), float) for row in range(23)]
    sets = predictor.predict_set(da.concatenate(rows)).compute()
    assert (tmp_path / "killed").exists()
    assert_same_sets(sets, predictor.predict_set(new), batch_tolerance("models"))
    client.wait_for_workers(2, timeout=60)


def test_dask_computes_lazy_sets_and_warns_of_reordered_groups():
    frame = pd.DataFrame({"x": np.sin(np.arange(40.0)), "site": ["a", "b"] * 20})
    predictor = cbma.from_linear(frame[["x"]], np.cos(frame.index), groups=frame.site)
    lazy = dd.from_pandas(frame, 3)
    sets, total = dask.compute(predictor.predict_set(lazy, groups=lazy.site), lazy.x.count())
    assert_same_sets(sets, predictor.predict_set(frame, groups=frame.site))
    assert total == 40
    with pytest.warns(cbma.InputWarning, match="same index in different orders"):
        predictor.predict_set(lazy, groups=frame.site[::-1]).compute()


def test_persisted_sets_are_still_lazy_sets(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    predictor = cbma.from_linear(x, y)
    [kept] = dask.persist(predictor.predict_set(da.from_array(x[:, None], chunks=10)))
    assert_same_sets(kept.compute(), predictor.predict_set(x), 1e-9)
    assert_same_sets(dask.compute(kept)[0], kept.compute())
    kept.to_parquet(tmp_path)
    assert len(pd.read_parquet(tmp_path)) == len(kept.to_frame().compute()) == 40


@pytest.mark.parametrize("least", [25, 99])
def test_parquet_reads_back_where_the_first_partitions_are_empty(least, tmp_path):
    X = pd.DataFrame({"a": np.arange(40.0)}, pd.date_range("2020", periods=40).date)
    predictor = cbma.from_linear(X, np.random.default_rng(0).normal(size=40))
    with dask.config.set({"dataframe.convert-string": False, "scheduler": "sync"}):
        new = dd.from_pandas(X, npartitions=4)
        predictor.predict_set(new[new.a >= least]).to_parquet(tmp_path)
    assert pd.read_parquet(tmp_path).index.tolist() == X.index[least:].tolist()
