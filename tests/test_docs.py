"""Runs every Python block of the manual, and every example."""

import ast
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from distributed import LocalCluster

import cbma

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# `make demo` runs the first, and the second has a test of its own.
RUN_ELSEWHERE = ("demo", "stan_recipe")
EXAMPLES = [p for p in sorted((ROOT / "examples").glob("*.py")) if p.stem not in RUN_ELSEWHERE]
SAMPLERS = re.compile(r"^import (pymc|numpyro|emcee|dynesty)", re.MULTILINE)


def code_of(path):
    text = path.read_text()
    return (
        text
        if path.suffix == ".py"
        else "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    )


def with_code(paths):
    return [
        pytest.param(path, id=path.name, marks=[pytest.mark.samplers] * bool(SAMPLERS.search(code)))
        for path in paths
        if (code := code_of(path))
    ]


@pytest.mark.parametrize("path", with_code(PAGES + EXAMPLES))
def test_it_runs_and_shows_a_result(path, tmp_path, monkeypatch, capsys, request):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name])
    code = code_of(path)
    if "DASK_SCHEDULER_ADDRESS" in code:
        cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        request.addfinalizer(cluster.close)
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.scheduler_address)
    (tmp_path / "script.py").write_text(code)
    runpy.run_path("script.py", run_name="script")
    assert capsys.readouterr().out or list(tmp_path.glob("*.png"))


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_a_row_for_every_public_name():
    """A name counts only in the first cell of a table's row, where it is being defined."""
    cells = re.findall(r"^\| (.*?) \|", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    defined = set(re.findall(r"`(?:\w+\.)*(\w+)[`(]", " ".join(cells)))
    names = [*cbma.__all__, *cbma.adapters.__all__, *cbma.plot.__all__, *cbma.sklearn.__all__]
    for cls in (cbma.LinearPredictor, cbma.PredictionSets, cbma.LazySets):
        names += [name for name in dir(cls) if not name.startswith("_")]
    assert [name for name in names if name not in defined] == []


def test_each_package_opens_with_a_map_of_all_its_modules():
    for opening in (ROOT / "cbma").rglob("__init__.py"):
        listed = re.findall(r"^ *(\w+)  ", ast.get_docstring(ast.parse(opening.read_text())), re.M)
        modules = {p.stem for p in opening.parent.iterdir() if p.suffix in (".py", ".pyx", ".pxd")}
        assert modules - {"__init__", *listed} == set(), opening.parent.name
