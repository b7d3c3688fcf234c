"""Threads, processes, signals and configuration."""

import importlib
import multiprocessing
import os
import pickle
import pkgutil
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from problems import assert_same_sets, batch_tolerance, each_kind_of_predictor, run_python

import cbma
from cbma._native import simd, team
from cbma._runtime import resources
from cbma._runtime.resources import resolve_threads

KINDS = each_kind_of_predictor()
needs_openmp = pytest.mark.skipif(not team.OPENMP_VERSION, reason="built without OpenMP")


@pytest.mark.parametrize("kind", KINDS)
def test_results_are_the_same_at_any_thread_count_and_chunk_size(kind):
    predictor, new, grid = KINDS[kind]
    expected = predictor.predict_set(new, grid, n_threads=1)
    values = np.linspace(1, 9, 31) if grid is None and kind != "classes" else grid
    p_values = predictor.p_values(new, values, n_threads=1)
    for options in (
        {"n_threads": 2},
        {"n_threads": 7},
        {"working_memory": 1e-6},
        {"working_memory": 0.1},
    ):
        sets = predictor.predict_set(new, grid, **options)
        tolerance = batch_tolerance(kind) * ("working_memory" in options)
        assert_same_sets(sets, expected, tolerance)
        np.testing.assert_allclose(sets.ess, expected.ess, rtol=1e-6 + 10 * tolerance)
        np.testing.assert_array_equal(predictor.p_values(new, values, **options), p_values)


@pytest.mark.parametrize("kind", KINDS)
def test_predictors_are_immutable_picklable_and_thread_safe(kind):
    predictor, new, grid = KINDS[kind]
    with pytest.raises(AttributeError, match="immutable"):
        predictor.model_probs = None
    with pytest.raises(ValueError, match="read-only"):
        predictor.log_evidence[0] = 0
    models = [None, 0, -1] * 4
    expected = [predictor.predict_set(new, grid, model=model) for model in models[:3]] * 4
    copy, pools = pickle.loads(pickle.dumps(predictor)), threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda model: copy.predict_set(new, grid, model=model), models)
    for actual, wanted in zip(results, expected, strict=True):
        assert_same_sets(pickle.loads(pickle.dumps(actual)), wanted)
    assert threadpoolctl.threadpool_info() == pools


@pytest.mark.parametrize("protocol", [4, 5])
def test_unpickled_tables_still_start_on_a_cache_line(protocol):
    kinds = pickle.loads(pickle.dumps(each_kind_of_predictor(), protocol))
    tables, mixture = kinds["arrays"][0]._training.own.tables, kinds["mixture"][0]._average.whole
    arrays = [
        mixture.training.planes,
        mixture.basis,
        *(a for t in tables for a in (t.table, t.basis)),
    ]
    assert [array.ctypes.data % 64 for array in arrays] == [0] * 8


def predict_in_worker(predictor, new, grid):
    return predictor.predict_set(new, grid), resolve_threads(None)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn", "joblib"])
def test_workers_give_the_same_sets_on_their_share_of_the_cores(method, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    expected = [
        predictor.predict_set(new, grid, n_threads=2) for predictor, new, grid in KINDS.values()
    ]
    if method == "joblib":
        results = joblib.Parallel(2)(joblib.delayed(predict_in_worker)(*k) for k in KINDS.values())
    else:
        with multiprocessing.get_context(method).Pool(2) as pool:
            results = pool.starmap_async(predict_in_worker, KINDS.values()).get(timeout=120)
    for (sets, threads), wanted in zip(results, expected, strict=True):
        assert_same_sets(sets, wanted)
        assert threads <= max(joblib.cpu_count() // 2, 1)


def test_a_forked_child_does_not_hang_when_asked_for_threads():
    output = run_python("""
        import os, numpy as np, cbma
        new = np.random.default_rng(0).normal(size=(50, 9, 40))
        predictor = cbma.from_loglik(new[:, 0])
        before = predictor.p_values(new, n_threads=2)
        if os.fork() == 0:
            os._exit(int((predictor.p_values(new, n_threads=2) != before).any()))
        print(os.wait()[1])
    """)
    assert output == "0\n"


@needs_openmp
def test_a_child_that_imports_cbma_only_after_its_fork_uses_one_thread():
    output = run_python("""
        import os
        if os.fork() == 0:
            from cbma._runtime.resources import resolve_threads
            os._exit(resolve_threads(2))
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """)
    assert output == "1\n"


@pytest.mark.parametrize(
    "call",
    [
        "from_loglik(noise).p_values(np.broadcast_to(noise[:, :1, None] - 1, (2000, 1, 10**7))",
        "from_linear(noise[:, :9], noise[:, 9]).p_values(noise[0, :9], np.zeros(10**6)",
    ],
    ids=["sampled", "linear"],
)
def test_ctrl_c_stops_a_kernel_that_would_run_for_an_hour(call):
    output = run_python(f"""
        import os, signal, threading, time, sys, numpy as np, cbma
        noise = np.random.default_rng(0).normal(size=(2000, 3000))
        main = threading.get_ident()
        def interrupt():
            while sys._current_frames()[main].f_code.co_name not in ("rank", "ranks"):
                time.sleep(0.01)
            time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGINT)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt, daemon=True).start()
        try:
            cbma.{call}, n_threads=2)
        except KeyboardInterrupt:
            print("stopped", cbma.from_loglik(noise[:9]).p_values(noise[:9, :1, None]).shape)
    """)
    assert output == "stopped (1, 1)\n"


@needs_openmp
@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_single_row_uses_every_thread():
    output = run_python("""
        import os, numpy as np, cbma
        predictor = cbma.from_loglik(np.zeros((9, 9)), n_threads=1)
        before = len(os.listdir("/proc/self/task"))
        predictor.p_values(np.zeros((9, 1, 100)), n_threads=3)
        print(len(os.listdir("/proc/self/task")) - before)
    """)
    assert output == "2\n"


def test_the_environment_sets_threads_and_instruction_set():
    output = run_python(
        "import cbma; cbma.show_config()", OMP_NUM_THREADS="3", CBMA_SIMD="portable"
    )
    assert f"instruction set: portable (available: {', '.join(simd.available())})" in output
    assert f"threads:         {3 if team.OPENMP_VERSION else 1}" in output


@needs_openmp
def test_a_later_change_to_the_environment_does_not_take_the_threads_away():
    code = "import os, cbma; os.environ['OMP_NUM_THREADS'] = '1'; cbma.show_config()"
    assert "threads:         3" in run_python(code, OMP_NUM_THREADS="3")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity masks")
def test_the_default_is_the_cores_that_the_process_may_use():
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert "threads:         1" in run_python(f"{pin}; import cbma; cbma.show_config()")


@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")
def test_an_index_past_32_bits(tmp_path):
    """The file is sparse, and only the cells of a strided view are touched."""
    cells = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(3, 2**31 + 64))
    new = cells[:, :32].reshape(3, 1, 32)
    new[:] = np.random.default_rng(0).normal(size=new.shape)
    predictor = cbma.from_loglik(cells[:, :9])
    np.testing.assert_array_equal(predictor.p_values(new), predictor.p_values(np.array(new)))


def test_optional_libraries_load_only_on_use_and_name_their_install_command():
    output = run_python("""
        import sys, cbma
        names = "pandas statsmodels patsy sklearn matplotlib dask pymc numpyro emcee dynesty tqdm"
        print([name for name in names.split() if name in sys.modules])
        for name in ("bambi", "pymc", "numpyro", "emcee", "dynesty", "sklearn", "matplotlib"):
            sys.modules[name] = None
        names = "bambi dynesty emcee numpyro pymc".split()
        uses = [getattr(cbma.adapters, f"from_{name}") for name in names]
        fit = cbma.from_linear(range(9), [1, 3, 2, 5, 4, 7, 6, 9, 8])
        for use in (*uses, lambda *_: cbma.sklearn, lambda *_: cbma.plot.inclusion(fit)):
            try:
                use(None, None)
            except ImportError as error:
                print(str(error).split("pip install ")[1].split("'")[1])
    """)
    extras = ["bambi", "dynesty", "emcee", "numpyro", "pymc", "sklearn", "plot"]
    assert output.split() == ["[]", *(f"cbma[{extra}]" for extra in extras)]


def test_the_public_names_are_deliberate():
    modules = {"adapters", "evidence", "lazy", "linear", "plot", "predictor", "sampled", "sets"}
    public = {name for name in vars(cbma) if not name.startswith("_")}
    assert public - modules - {"glm", "online", "sklearn", "tabular", "vote"} == set(
        cbma.__all__
    ) - {"__version__"}


def test_no_public_looking_module_defines_a_name_that_it_does_not_export():
    names = [found.name for found in pkgutil.walk_packages(cbma.__path__, "cbma.")]
    modules = [importlib.import_module(name) for name in names if "._" not in name]
    assert cbma.sets in modules
    for module in modules:
        defined = {
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
        }
        assert defined <= set(getattr(module, "__all__", ())), module.__name__


def test_blas_gets_its_threads_back_and_limits_are_honoured():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np, cbma
        from threadpoolctl import threadpool_info, threadpool_limits
        from cbma._runtime.resources import resolve_threads

        def blas():
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

        before, rows = blas(), np.random.default_rng(0).normal(size=(90, 3))
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda n: cbma.from_data(rows[:n, 1:], rows[:n, 0]), range(30, 90, 5)))
            assert blas() == before
        cores = resolve_threads(-1)
        assert (resolve_threads(None), resolve_threads(-2)) == (cores, max(cores - 1, 1))
        with threadpool_limits(1):
            print(resolve_threads(None), blas())
    """
    assert run_python(code, OPENBLAS_NUM_THREADS="2").strip() == "1 {1}"


@pytest.mark.parametrize("version", [0, 1])
def test_a_containers_memory_in_use_counts_but_its_cached_files_do_not(
    version, tmp_path, monkeypatch
):
    _, limit, usage, cached = resources._CGROUPS[version]
    monkeypatch.setattr(resources, "_CGROUPS", [(tmp_path, limit, usage, cached)])
    (tmp_path / limit).write_text("300000000\n"), (tmp_path / usage).write_text("200000000\n")
    with pytest.raises(cbma.TooLargeError, match=r"only 0\.10 GB"):
        resources.require_memory(1.5e8, "This", "")
    (tmp_path / "memory.stat").write_text(f"anon 1\n{cached} 60000000\n")
    assert resources._available_bytes() == 1.6e8


def test_worker_threads_get_a_limit_that_holds_for_one_thread_only():
    """OpenMP's own is such a limit, and the one that an OpenBLAS built on it obeys."""
    code = """
        from threadpoolctl import ThreadpoolController
        from cbma._native import team
        from cbma._runtime import resources as threads

        threads._blas_pools = lambda own: ThreadpoolController().select(user_api="openmp" * own)
        print(threads.map_in_threads(lambda _: team.default_size(), [0, 1], 2), team.default_size())
    """
    assert run_python(code, OMP_NUM_THREADS="3").strip() == "[1, 1] 3"
