"""What earlier versions promised: their public API, and that their pickles mislead nobody."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import public_api
import pytest
from problems import each_kind_of_predictor

import cbma

HERE = Path(__file__).parent
SCORED = ("from_formulas", "from_linear", "from_loglik", "from_models", "sklearn.CBMARegressor")
#: The breaks since the last release, each of which has an upgrade step there.
IN_THE_CHANGELOG = {(f"cbma.{name}", "score changed or went") for name in SCORED} | {
    (f"cbma.{module}Online.predict_set", fault)
    for module in ("", "online.")
    for fault in ("its positional parameters changed", "ids changed or went")
}


def breaks(released, current):
    """The ways in which a call that fitted one list of parameters may not fit the other."""
    if released is None:
        return
    positional = [p for p in released if p[1] != "KEYWORD_ONLY" and p[1] != "VAR_KEYWORD"]
    if current[: len(positional)] != positional:
        yield "its positional parameters changed"
    yield from (f"{p[0]} changed or went" for p in released if p not in current)
    for name, kind, default in current:
        if [name, kind, default] not in released and default is None and "VAR" not in kind:
            yield f"{name} is new and required"


@pytest.mark.parametrize("record", sorted(HERE.glob("api-*.json")), ids=lambda path: path.stem)
def test_every_released_name_and_parameter_is_still_there(record):
    released, current = json.loads(record.read_text()), public_api.describe()
    assert len(released) > 100
    assert [name for name in released if name not in current] == []
    found = {(n, fault) for n in released for fault in breaks(released[n], current[n])}
    assert found == IN_THE_CHANGELOG


@pytest.mark.parametrize(
    "changed",
    [
        lambda y, x, *, alpha=0.1: 0,
        lambda x, y, *, level=0.1: 0,
        lambda x, y, *, alpha=0.2: 0,
        lambda x, y, *, alpha=0.1, side: 0,
    ],
)
def test_the_check_sees_a_break(changed):
    released = public_api.parameters(lambda x, y, *, alpha=0.1: 0)
    assert list(breaks(released, public_api.parameters(changed)))


def test_a_pickle_records_its_version():
    """Where it cannot be a saved record."""
    for kind in ("models", "mixture"):
        predictor, new, grid = each_kind_of_predictor()[kind]
        for value in (predictor, predictor.predict_set(new, grid)):
            later = pickle.dumps(value).replace(cbma.__version__.encode(), b"9.9.9")
            with pytest.raises(pickle.UnpicklingError, match=r"pickled by cbma 9\.9\.9"):
                pickle.loads(later)


def test_a_released_pickle_of_an_estimator_finds_the_classes_of_its_options():
    estimator = pickle.loads((HERE / "options-0.4.0.pickle").read_bytes())
    assert (estimator.prior, estimator.prior_probs) == (cbma.GPrior(9), cbma.BetaBinomial(2, 3))
    assert estimator.models[0] == cbma.Linear([0])
    ends = estimator.predict_interval([[9, 3.0]])[1].ravel()
    assert ends == pytest.approx([7.6568706, 15.11691008])


def test_python_started_in_an_unbuilt_clone_says_what_to_do(tmp_path):
    source = Path(cbma.__file__).parent
    shutil.copytree(source, tmp_path / "cbma", ignore=shutil.ignore_patterns("*.so"))
    # Without site, so that an editable install cannot supply the kernels.
    result = subprocess.run(
        [sys.executable, "-S", "-c", "import cbma"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "kernels are not compiled" in result.stderr
    assert "pip install -e ." in result.stderr
