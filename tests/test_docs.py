"""Runs every Python block of the manual, and every example."""

import ast
import doctest
import inspect
import itertools
import re
import shutil
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from distributed import LocalCluster
from problems import assert_same_sets
from scipy import stats

import cbma

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# `make demo` runs the demo.
EXAMPLES = [p for p in sorted((ROOT / "examples").glob("*.py")) if p.stem != "demo"]
SAMPLERS = re.compile(r"^import (pymc|bambi|numpyro|emcee|dynesty|cmdstanpy)", re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*")


def examples_of(path):
    """Each block of code, and the output that the page shows for it, or an empty string."""
    text = path.read_text()
    pattern = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    return [(text, "")] if path.suffix == ".py" else re.findall(pattern, text, re.DOTALL)


def scripts(paths):
    """A page's blocks build on each other, but each of the README's stands alone. A page that goes
    on to a sampler is also run up to that point."""
    for path in paths:
        blocks = examples_of(path)
        plain = list(itertools.takewhile(lambda block: not SAMPLERS.search(block[0]), blocks))
        runs = (
            [[b] for b in blocks]
            if path.name == "README.md"
            else [plain, blocks][plain == blocks :]
        )
        for run in filter(None, runs):
            used = {name for code, _ in run for name in SAMPLERS.findall(code)}
            mark = pytest.mark.stan if "cmdstanpy" in used else pytest.mark.samplers
            yield pytest.param(run, id=path.name, marks=[mark] * bool(used))


def write_cmdstan_files(folder):
    """Posterior draws of a regression, laid out as CmdStan writes them. Returns their sets."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(43, 2)), rng.normal(size=40)
    exact = cbma.from_linear(
        X[:40], y, [[0, 1]], prior=cbma.NormalInverseGamma(2, 3, 2), score="loo"
    )
    names = ["lp__", "sigma", *(f"log_lik.{i + 1}" for i in range(40))]
    header = "# method = sample (Default)\n" + ",".join(names + [f"mean_new.{j}" for j in "123"])
    for chain in range(1, 5):
        draws = exact.sample_posterior(1000, rng=rng)
        mean, sigma = draws.intercept[:, None] + draws.coef @ X.T, draws.sigma[:, None]
        table = np.hstack(
            [0 * sigma, sigma, stats.norm.logpdf(y, mean[:, :40], sigma), mean[:, 40:]]
        )
        around = {"header": header + "\n# Adaptation terminated", "footer": "#  Elapsed Time: 0.1"}
        np.savetxt(folder / f"output_{chain}.csv", table, "%.6g", ",", comments="", **around)
    return exact.predict_set(X[40:])


def test_the_route_from_cmdstans_files_gives_the_models_sets(tmp_path, monkeypatch):
    expected, variables = write_cmdstan_files(tmp_path), {"cbma": cbma}
    [code] = [c for c, _ in examples_of(ROOT / "docs" / "samplers.md") if "output_*.csv" in c]
    monkeypatch.chdir(tmp_path)
    exec(code, variables)
    assert_same_sets(variables["stan_sets"], expected, 0.08)


@pytest.mark.parametrize("blocks", list(scripts(PAGES + EXAMPLES)))
def test_it_runs_and_prints_what_the_page_shows(blocks, tmp_path, monkeypatch, capsys, request):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script.py"])
    if any("DASK_SCHEDULER_ADDRESS" in code for code, _ in blocks):
        cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        request.addfinalizer(cluster.close)
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.scheduler_address)
    if any("output_*.csv" in code for code, _ in blocks):
        write_cmdstan_files(tmp_path)
    for program in (ROOT / "examples").glob("*.stan"):
        shutil.copy(program, tmp_path)
    variables = {"__name__": "script"}
    for code, shown in blocks:
        for picture in tmp_path.glob("*.png"):
            picture.unlink()
        exec(code, variables)
        printed = capsys.readouterr().out
        assert printed or list(tmp_path.glob("*.png"))
        if shown:
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            numbers = ([float(x) for x in NUMBER.findall(text)] for text in (printed, shown))
            assert next(numbers) == pytest.approx(next(numbers), rel=0.01)


CONSTRUCTORS = [getattr(cbma, name) for name in cbma.__all__ if name.startswith("from_")]


METHODS = {
    method.__qualname__: method
    for cls in (cbma.LinearPredictor, cbma.DataPredictor)
    for name, method in inspect.getmembers(cls, inspect.isfunction)
    if not name.startswith("_")
}


@pytest.mark.parametrize("function", [*CONSTRUCTORS, *METHODS.values()])
def test_each_constructors_and_methods_example_gives_its_result(function):
    [example] = doctest.DocTestFinder().find(function, globs={})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0 == result.failed


def public_functions():
    """Each function and method, with the docstrings that may describe its arguments."""
    for module in (cbma, cbma.adapters, cbma.plot, cbma.sklearn):
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value):
                yield value, value.__doc__
            elif inspect.isclass(value):
                for name, method in inspect.getmembers(value, inspect.isfunction):
                    if not name.startswith("_") and method.__module__.startswith("cbma"):
                        shared = cbma.Predictor.__doc__ * (
                            "``Predictor``" in (method.__doc__ or "")
                        )
                        yield method, (method.__doc__ or "") + shared


def test_every_public_function_describes_its_arguments_and_result():
    lacking = set()
    for function, text in public_functions():
        signature = inspect.signature(function)
        words = [name for name in signature.parameters if name not in ("self", "cls")]
        words += ["Returns"] * (signature.return_annotation is not None)
        lacking |= {(function.__qualname__, w) for w in words if not re.search(rf"\b{w}\b", text)}
    assert lacking == set()


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_a_row_for_every_public_name():
    """A name counts only in the first cell of a table's row, where it is being defined."""
    cells = re.findall(r"^\| (.*?) \|", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    defined = set(re.findall(r"`(?:\w+\.)*(\w+)[`(]", " ".join(cells)))
    names = [*cbma.__all__, *cbma.adapters.__all__, *cbma.plot.__all__, *cbma.sklearn.__all__]
    for cls in (cbma.LinearPredictor, cbma.DataPredictor, cbma.PredictionSets, cbma.LazySets):
        names += [name for name in dir(cls) if not name.startswith("_")]
    assert [name for name in names if name not in defined] == []


def test_each_package_opens_with_a_map_of_all_its_modules():
    for opening in (ROOT / "cbma").rglob("__init__.py"):
        listed = re.findall(r"^ *(\w+)  ", ast.get_docstring(ast.parse(opening.read_text())), re.M)
        modules = {p.stem for p in opening.parent.iterdir() if p.suffix in (".py", ".pyx", ".pxd")}
        assert modules - {"__init__", *listed} == set(), opening.parent.name


def test_no_entry_of_the_reference_is_empty():
    classes = [getattr(module, name) for module in (cbma, cbma.sklearn) for name in module.__all__]
    documented = [f for f, _ in public_functions()] + list(filter(inspect.isclass, classes))
    section = r"^(?:Parameters|Returns|Attributes)\n-+\n((?:.+\n)+)"
    entries = [
        (owner.__qualname__, entry)
        for owner in documented
        for text in re.findall(section, (inspect.getdoc(owner) or "") + "\n", re.MULTILINE)
        for entry in re.findall(r"^\S.*\n(?: .*\n)*", text, re.MULTILINE)
    ]
    assert len(entries) > 100
    assert [pair for pair in entries if pair[1].count("\n") == 1] == []
