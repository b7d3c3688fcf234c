"""Saved predictors: the same sets now, and an open file in every later release."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import saved
from dateutil.tz import tzoffset
from hypothesis import given
from hypothesis import strategies as st

import cbma

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FORMAT_1 = Path(__file__).parent / "format-1"
# from_data chooses its own models, so its sets may change between releases.
OWN_MODELS = ("number", "count", "class", "classifier")


def test_loading_gives_the_same_sets(tmp_path):
    for name, fitted in saved.build().items():
        copies = [pickle.loads(pickle.dumps(fitted))]
        if hasattr(fitted, "save"):
            fitted.save(tmp_path / name)
            copies.append(cbma.load(tmp_path / name))
        for copy in copies:
            assert saved.ends(name, copy) == saved.ends(name, fitted), name
            np.testing.assert_array_equal(
                getattr(copy, "model_probs", 0), getattr(fitted, "model_probs", 0)
            )


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.[cp]*")), ids=lambda path: path.name)
def test_the_fixtures_open(path):
    fitted = cbma.load(path) if path.suffix == ".cbma" else pickle.loads(path.read_bytes())
    expected = json.loads((FORMAT_1 / "ends.json").read_text())[path.stem]
    closeness = {"rtol": 0.3, "atol": 1} if path.stem in OWN_MODELS else {"rtol": 1e-4}
    np.testing.assert_allclose(saved.ends(path.stem, fitted), expected, **closeness)


def test_a_stream_goes_on_where_it_stopped():
    online = cbma.load(FORMAT_1 / "online.cbma")
    online.update(saved.OLD[23:], [99.0])
    assert online.history["missed"].tolist() == [False, True]


def rewritten(name, tmp_path, change=None, **members):
    with zipfile.ZipFile(FORMAT_1 / f"{name}.cbma") as archive:
        contents = {member: archive.read(member) for member in archive.namelist()}
    record = json.loads(contents["record.json"])
    contents["record.json"] = json.dumps(record if change is None else change(record))
    with zipfile.ZipFile(path := tmp_path / "changed.cbma", "w") as archive:
        for member, content in (contents | members).items():
            archive.writestr(member, content)
    return path


@pytest.mark.parametrize("name", ["number", "class"])
def test_another_version_refits_without_the_cache(name, tmp_path):
    path = rewritten(name, tmp_path, lambda record: record | {"cbma_version": "0.0.1", "cache": 1})
    expected = saved.ends(name, saved.build()[name])
    np.testing.assert_allclose(saved.ends(name, cbma.load(path)), expected, rtol=1e-6)


def test_a_newer_format_says_to_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"in format 2, but .* Upgrade"):
        cbma.load(rewritten("linear", tmp_path, lambda record: record | {"format_version": 2}))


@pytest.mark.parametrize("header", [("<f8", (10**12,)), ("|O", (1,)), ("<U0", (10**12,))])
def test_an_array_that_lies_is_refused(header, tmp_path):
    fields = {"descr": header[0], "fortran_order": False, "shape": header[1]}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), fields)
    with pytest.raises(ValueError, match=r"damaged.*an array claims"):
        cbma.load(rewritten("linear", tmp_path, **{"0.npy": stream.getvalue() + bytes(8)}))


@given(st.sampled_from(["linear", "loglik", "formulas"]), st.floats(0, 1), st.integers(0, 255))
def test_damage_is_refused_or_harmless(tmp_path, name, place, flipped):
    content = bytearray((original := FORMAT_1 / f"{name}.cbma").read_bytes())
    place = min(int(place * len(content)), len(content) - 1)
    content[place] ^= flipped
    (path := tmp_path / "damaged").write_bytes(content if flipped else content[:place])
    try:
        outcome = saved.ends(name, cbma.load(path))
    except ValueError as error:
        outcome = str(error)
    assert "is damaged" in outcome or outcome == saved.ends(name, cbma.load(original))


@pytest.mark.parametrize(
    "term", ["__import__('os').getpid()", "x.abs()", "np.load(x)", "C(x, eval)", "Q('np')"]
)
def test_a_formula_with_code_needs_trust(term, tmp_path):
    def change(record):
        record["arguments"]["formulas"] = [f"y ~ {term}"]
        return record

    path = rewritten("formulas", tmp_path, change)
    with pytest.raises(ValueError, match="trusted=True"):
        cbma.load(path)
    if term == "x.abs()":
        assert cbma.load(path, trusted=True).column_names == [term]


def test_functions_cannot_be_saved_but_still_pickle(tmp_path):
    def square(x):
        return x**2

    x, y = saved.FRAME[["x"]], saved.Y
    model = cbma.Model(lambda X: cbma.Normal(1 + saved.DRAWS + 0 * X.x.to_numpy(), 1))
    for argument, fitted in {
        "models": cbma.from_linear(x, y, [cbma.Linear(["x"], variance=lambda X: 1 + square(X.x))]),
        "formulas' variables": cbma.from_formulas("y ~ square(x)", x.assign(y=y)),
        "from_models": cbma.from_models([model], x, y),
    }.items():
        with pytest.raises(TypeError, match=f"^{argument}.* function"):
            fitted.save(tmp_path / "never")
        assert saved.ends("", pickle.loads(pickle.dumps(fitted))) == saved.ends("", fitted)
    with pytest.raises(TypeError, match="constructor is a function of your own"):
        cbma.Online(lambda X, y: cbma.from_linear(X, y), x, y).save(tmp_path / "never")
    assert not list(tmp_path.iterdir())


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        cbma.load(FORMAT_1 / "linear.cbma").save(path)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "dateutil/Europe/Paris", "+01:30", tzoffset("x", 60)]
)
def test_an_index_in_any_time_zone_survives_a_pickle(zone):
    frame = saved.FRAME[["x"]].set_axis(pd.date_range("2024", periods=27, tz=zone))
    fitted, weights = cbma.from_linear(frame, saved.Y.to_numpy()), (frame.x + 2)[::-1]
    copy = pickle.loads(pickle.dumps(fitted))
    p = [own.p_values(frame[:1], [1, 2], train_weights=weights) for own in (fitted, copy)]
    np.testing.assert_array_equal(*p)
