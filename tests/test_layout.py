"""The layers of the package, and the types that an editor sees."""

import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from problems import run_python

import cbma

ROOT = Path(__file__).parents[1]
CONTRACTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
LAYERS = {
    name: depth
    for depth, layer in enumerate(CONTRACTS["contracts"][0]["layers"])
    for name in re.findall(r"\w+", layer)
}


def cython_imports():
    """Each Cython module's imports from cbma, its stub's among them."""
    imports = {}
    for path in (ROOT / "cbma").rglob("*.p[xy][dxi]"):
        module = ".".join(path.relative_to(ROOT / "cbma").with_suffix("").parts)
        found = re.findall(r"^ *from cbma\.([\w.]+) c?import", path.read_text(), re.MULTILINE)
        imports.setdefault(module, set()).update(found)
    return imports


def test_cython_imports_only_go_down_and_form_no_circle():
    imports = cython_imports()
    assert "_draws_engine.screen" in imports["_kernels"]
    for module, imported in imports.items():
        own = module.partition(".")[0]
        others = {name.partition(".")[0] for name in imported} - {own}
        assert [other for other in others if LAYERS[other] <= LAYERS[own]] == [], module
    graphlib.TopologicalSorter(imports).prepare()


def test_the_top_level_is_fixed():
    for name in ("pyproject.toml", "setup.py", "README.md", "tests", "benchmarks"):
        assert (ROOT / name).exists(), name
    kernel = (ROOT / "cbma" / "_kernels.pyx").read_text()
    assert "def rank_grid(" in kernel
    assert "noexcept nogil" in kernel


def test_few_files_name_a_score():
    """Docstrings may, since they are for users."""
    names = re.compile(
        r"""["'](posterior|loo|tail)["'](?!\]|:)|\b(posterior|loo|tail)_score\b(?!\.h)"""
    )
    naming = []
    for path in (ROOT / "cbma").rglob("*.*"):
        if path.suffix in (".py", ".pyx", ".pxd", ".h") and path.parent.name != "adapters":
            code = re.sub(r'""".*?"""', "", path.read_text(), flags=re.DOTALL)
            naming += [path.name] * bool(names.search(code))
    assert "choices.py" in naming
    assert len(naming) <= 8, naming


def test_a_method_refuses_an_option_of_another():
    fitted = cbma.from_linear(np.arange(9.0), np.arange(9.0) ** 2)
    with pytest.raises(TypeError, match=r"ess\(\) got an unexpected keyword argument 'groups'"):
        fitted.ess([1.0], [1.0], groups=[0])
    assert fitted.predict([1.0], n_threads=2) == fitted.predict([1.0])


def test_importing_cbma_adds_no_import_hook_of_its_own():
    code = "import sys, cbma; print([h for h in sys.meta_path if 'cbma.' in str(type(h))])"
    assert run_python(code).strip() == "[]"


REVEALED = {
    "fitted.predict_set(X)": "PredictionSets",
    "fitted.predict_set(X, alpha=0.2, side='upper', model=0)": "PredictionSets",
    "fitted.predict_set({'a': [1.0]}, alpha=np.float32(0.2))": "PredictionSets",
    "fitted.predict_set(X, alpha=[0.1, 0.2])": "list[PredictionSets]",
    "fitted.predict_set(X, alpha=np.linspace(0.1, 0.2, 3))": "list[PredictionSets]",
    "fitted.predict_set(lazy)": "LazySets",
    "fitted.predict_set(lazy, alpha=(0.1, 0.2))": "list[LazySets]",
    "fitted.credible_set(X)": "PredictionSets",
    "fitted.credible_set(X, alpha=[0.1])": "list[PredictionSets]",
    "fitted.individual_sets(X)": "dict[Hashable, PredictionSets]",
    "fitted.individual_sets(X, alpha=[0.1])": "dict[Hashable, list[PredictionSets]]",
    "fitted.iter_sets([X])": "Iterator[PredictionSets]",
    "fitted.iter_sets([X], alpha=[0.1])": "Iterator[list[PredictionSets]]",
    "cbma.sklearn.AutoCBMARegressor().fit(X, X).predict_set(X)": "PredictionSets",
    "fitted.predict_set(X).discrete": "bool",
}


def test_the_types_that_an_editor_reveals(tmp_path):
    lines = ["import cbma, cbma.sklearn, dask.array, numpy as np", "X = np.zeros((9, 2))"]
    lines += ["fitted = cbma.from_data(X, X)", "lazy: dask.array.Array"]
    (tmp_path / "use.py").write_text("\n".join(lines + [f"reveal_type({e})" for e in REVEALED]))
    # Reading these libraries would take most of the time, and no type here comes from them.
    skipped = "jax numpyro pymc pytensor torch distributed matplotlib pyarrow sklearn xarray "
    skipped += "pandas scipy statsmodels polars formulaic bambi narwhals"
    sections = ",".join(f"{name}.*" for name in skipped.split())
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}\nfollow_imports = silent\nignore_missing_imports = True\n"
        f"[mypy-{sections}]\nfollow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    command = [sys.executable, "-m", "mypy", "use.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    revealed = re.findall(r'Revealed type is "(.*)"', result.stdout)
    assert [re.sub(r"\w+\.", "", name) for name in revealed] == list(REVEALED.values())
