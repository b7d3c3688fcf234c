"""An untrusted file runs no code, and cannot ask for work out of proportion to its size."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
from edited import rewritten, with_arguments
from problems import assert_same_sets, run_python

import cbma
from cbma._linear.trust import Interpreter

T = np.arange(30.0)
DATA = pd.DataFrame({"y": 2 + np.sin(T), "x": np.cos(3 * T), "z": T, "g": list("abc") * 10})
DATA[["eval", "exec", "scale", "a b"]] = np.sin(np.outer(T, [5, 7, 11, 13]))
DATA["day"] = pd.date_range("2020", periods=30)


@pytest.fixture(scope="module")
def genuine(tmp_path_factory):
    path = tmp_path_factory.mktemp("untrusted") / "genuine.cbma"
    formula = "np.log(y) ~ x + z + g + eval + exec + I(day > '2020-01-09') + scipy.special.expit(x)"
    cbma.from_formulas(formula, DATA).save(path)
    return path


@pytest.mark.parametrize(
    "formula",
    [
        "eval(\"open('ran', 'w').close()\")(y) ~ x",
        "np.log(y, exec(\"open('ran', 'w').close()\")) ~ 1",
        "scipy.special.boxcox(y, eval(\"open('ran', 'w').close()\")) ~ 1",
        "y ~ exec(\"open('ran', 'w').close()\")",
        "y ~ center(open('ran', 'w'))",
        "y ~ x.to_csv('ran')",
        "y ~ np.save('ran', x)",
        "y ~ __import__('os').mkdir('ran')",
        "y ~ np.add.reduce(x)",
        "y ~ Q('np')",
        "y ~ I(f'{x}')",
        "y ~ I(x[0])",
        "y ~ np.add(*[x, x])",
    ],
)
def test_a_formula_with_code_needs_trust(formula, genuine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="trusted=True"):
        cbma.load(rewritten(genuine, tmp_path, with_arguments(formulas=[formula])))
    assert os.listdir() == ["changed.cbma"]


def test_trust_lets_a_formula_run(genuine, tmp_path):
    path = rewritten(genuine, tmp_path, with_arguments(formulas=["y ~ x.abs()"]))
    assert cbma.load(path, trusted=True).column_names == ["x.abs()"]


@pytest.mark.parametrize("name", ["eval", "open", "__import__", "__builtins__", "len"])
def test_no_builtin_is_in_reach(name):
    with pytest.raises(ValueError, match="trusted=True"):
        Interpreter([{}]).subset([]).eval(name)


@pytest.mark.parametrize(
    "terms",
    [
        "eval + exec + scale + scale(x) + Q('a b')",
        "(x + z + g + eval) ** 2 - x:z + g / exec",
        "I(-x ** 2 + 3 * z % 7 - z // 4) + I((x > 0) & ~(z == 3)) + I(x / 10**30)",
        "bs(x, df=5) + cr(z, knots=knots) + standardize(center(eval))",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "C(g, Treatment('b')) + C(z > 9, Poly) + C(g + '!', Sum, levels=['c!', 'b!', 'a!']):x",
        "np.where(g == 'a', x, 0) + np.clip(z, 3, a_max=20) + abs(x) + np.sin(np.pi * x)",
        "scipy.special.eval_hermitenorm(3, x) + scipy.special.xlogy(z, z) + np.power(z, rate)",
        "I(day > '2020-01-09')",
    ],
)
def test_ordinary_formulas_need_no_trust(terms, tmp_path):
    knots, rate = DATA.z.quantile([0.3, 0.6]), 0.5  # noqa: F841
    fitted = cbma.from_formulas(f"scipy.special.boxcox(y, rate) ~ {terms}", DATA, score="loo")
    fitted.save(tmp_path / "file")
    assert_same_sets(
        cbma.load(tmp_path / "file").predict_set(DATA[:5]), fitted.predict_set(DATA[:5])
    )


def test_the_interpreter_knows_every_function_of_patsy():
    for name in patsy.builtins.__all__:
        assert Interpreter([{}]).eval(name) is getattr(patsy.builtins, name)
    assert Interpreter([{"scipy": scipy}]).eval("scipy.special.expit(0)") == 0.5


MANY = "+".join(f"I(x+{i})" for i in range(22))
COSTLY_FORMULAS = {
    "I(x * 9**9**9)": "bits",
    "I(x * (1 << 10**10))": "bits",
    "I(x * (9**300)**300)": "bits",
    "bs(x, df=3*10**6)": "knots",
    "cr(x, 10**6)": "knots",
    "bs(x, 9, None, 40)": "degree",
    "scipy.special.eval_legendre(10**9, x)": "degree",
    f"({MANY})**22": "terms",
    MANY.replace(")+", ")*"): "terms",
    MANY.replace(")+", "):"): "factors",
    "C(x):C(z):C(eval)": "columns",
    "te(cr(x, df=900), cr(z, df=900), cr(eval, df=900))": "columns",
    f"I(g + '{'a' * 2000}')": "characters",
    " " * 300_000 + "x": "characters",
    "I('a' * 10**10)": "arithmetic",
    "I([0] * 10**10)": "arithmetic",
    "I(g * 10**10)": "arithmetic",
    "I('%10000000000d' % 1)": "arithmetic",
    "np.power(10**30, 10**9)": "arithmetic",
    "np.power(9, 10**9, dtype='O')": "arithmetic",
    "scipy.special.hyp1f1(1, 2, 1e18 + x)": "arithmetic",
}
HUGE_RANGE = {"pandas": ["range_index", [1, 10**9, 1]]}
COSTLY_ARGUMENTS = [
    ("linear", {"transforms": HUGE_RANGE}, "more cells"),
    ("linear", {"transforms": {"pandas": ["range_index", [1, 10**5, 1]]}}, "transforms"),
    ("linear", {"width": 10**9, "names": None}, "columns in X"),
    ("linear", {"width": 16000, "names": None, "models": "nested"}, "columns, summed"),
    ("linear", {"models": {"objects": [[10**9, 0], []]}}, "more cells"),
    ("linear", {"models": [{"array": 0}] * 1000}, "unknown form"),
    ("linear", {"index": {"pandas": ["range_index", [0, 10**5, 1]]}}, "numbers of rows"),
    ("formulas", {"data": {"pandas": ["frame", [["y"], [1.0], HUGE_RANGE]]}}, "more cells"),
]

# A hang inside a C routine can only be ended by the system, which so sets the caps.
CAPPED = """
    import resource, warnings, psutil, pandas, patsy, cbma
    warnings.simplefilter("ignore")
    memory = psutil.Process().memory_info().vms + 2**31
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))

    def verdict(path):
        used = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
        resource.setrlimit(resource.RLIMIT_CPU, (used + 20, resource.RLIM_INFINITY))
        try:
            cbma.load(path)
        except ValueError as error:
            assert not isinstance(error.__cause__, MemoryError), path
            return repr(str(error))
        return "opened"
"""


def verdicts(paths):
    """What becomes of each file, under a cap on memory and on time."""
    listing = f"\n    for path in {list(map(str, paths))}: print(verdict(path), flush=True)"
    (script := paths[0].with_suffix(".py")).write_text("if True:" + CAPPED + listing)
    return run_python(f"import runpy; runpy.run_path({str(script)!r})").splitlines()


def test_a_file_past_a_limit_is_refused(genuine, tmp_path):
    cases = [(genuine, {"formulas": [f"y ~ {t}"]}, why) for t, why in COSTLY_FORMULAS.items()]
    cases += COSTLY_ARGUMENTS
    paths = [
        rewritten(source, tmp_path, with_arguments(**given)).rename(tmp_path / str(k))
        for k, (source, given, _) in enumerate(cases)
    ]
    for (_, given, why), verdict in zip(cases, verdicts(paths), strict=True):
        assert why in verdict, str(given)[:200]


HOSTILE = [
    *(None, True, -1, 0, 1, 10**6, 10**9, 2**63, 10**400, 0.5, 1e308, "", "nested", "9" * 2000),
    *([], [[]], [10**9], [0] * 20_000, ["log"] * 20_000, {"float": "nan"}, {"float": "-inf"}),
    *({"decimal": "1e999999999"}, {"tuple": []}, {"dict": []}, {"array": 0}, {"scalar": 1}),
    *(HUGE_RANGE, {"pandas": ["range_index", [0, 10**6, 1]]}, {"objects": [[10**6, 0], []]}),
    {"pandas": ["period", [10**18, "9999999D"]]},
    {"pandas": ["time", [0, "datetime64[ns]", "dateutil//etc/passwd"]]},
    {"option": ["GPrior", {"dict": [["g", 1e308]]}]},
]


def places_in(value, path=()):
    """Of every part of a JSON value, but only the first few items of a list."""
    yield path
    items = (
        value.items()
        if isinstance(value, dict)
        else enumerate(value[:4])
        if isinstance(value, list)
        else ()
    )
    for key, item in items:
        yield from places_in(item, (*path, key))


def hostile_copy(source, folder, rng):
    """With one part of its record, or one of its arrays, replaced."""
    with zipfile.ZipFile(source) as archive:
        record, arrays = json.loads(archive.read("record.json")), archive.namelist()[1:]
        if rng.random() < 0.3:
            array = np.load(archive.open(name := str(rng.choice(arrays))))
            value = [0, -1, 10**9, 1e308, np.inf, np.nan][rng.integers(6)]
            if (
                array.dtype.kind in "if"
                and array.size
                and (array.dtype.kind == "f" or value < 1e99)
            ):
                array.flat[rng.integers(array.size) :: rng.choice([1, array.size])] = np.array(
                    value
                ).astype(array.dtype)
            np.save(
                folder / "array.npy", [array, array, array.T, array[:1], array[:0]][rng.integers(5)]
            )
            return rewritten(source, folder, **{name: (folder / "array.npy").read_bytes()})
    places = [p for p in places_in(record) if p[:1] in (("arguments",), ("cache",))]
    *way, last = places[rng.integers(len(places))]
    owner = record
    for key in way:
        owner = owner[key]
    owner[last] = HOSTILE[rng.integers(len(HOSTILE))]
    return rewritten(source, folder, lambda _: record)


def test_a_record_with_hostile_values_opens_or_is_refused(tmp_path):
    rng, sources = np.random.default_rng(0), []
    for fixture in sorted((Path(__file__).parent / "format-1").glob("*.cbma")):
        # Saved again, so that the cache is read too.
        cbma.load(fixture).save(source := tmp_path / fixture.name)
        sources.append(source)
    paths = [
        hostile_copy(source, tmp_path, rng).rename(tmp_path / f"{source.stem}-{k}")
        for source in sources
        for k in range(int(os.environ.get("CBMA_FUZZ_FILES", "120")))
    ]
    found = verdicts(paths)
    assert len(found) == len(paths)
    assert 0 < found.count("opened") < len(paths) / 2
