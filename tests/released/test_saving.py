"""Saved predictors: the same sets now, and an open file in every later release."""

import io
import json
import os
import pickle

import numpy as np
import pytest
import saved
import saved_0_4
import saved_0_5
import saved_times
from edited import FORMAT_1, rewritten
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_sets

import cbma

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

WRITTEN_BY_0_4 = FORMAT_1.with_name("format-1-0.4.0")
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_1_TIMES = FORMAT_1.with_name("format-1-times")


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
    if path.stem in ("number", "count", "class", "classifier"):
        # from_data's models have changed since, so the file gives what its rows give today.
        expected = saved.ends(path.stem, saved.build()[path.stem])
    np.testing.assert_allclose(saved.ends(path.stem, fitted), expected, rtol=1e-4)


@pytest.mark.parametrize("path", sorted(WRITTEN_BY_0_4.glob("*.[cp]*")), ids=lambda path: path.name)
def test_the_fixtures_of_0_4_open(path):
    fitted = cbma.load(path) if path.suffix == ".cbma" else pickle.loads(path.read_bytes())
    expected = json.loads((WRITTEN_BY_0_4 / "ends.json").read_text())[path.stem]
    if path.stem in ("learned", "fixed", "clusters"):
        # Another version fits again, so the file gives what its rows give today.
        expected = saved_0_4.ends(path.stem, saved_0_4.build()[path.stem])
    np.testing.assert_allclose(saved_0_4.ends(path.stem, fitted), expected, rtol=1e-4)
    if path.stem == "online":
        fitted.update(saved_0_4.NEW[:2][["x"]] + 1, [saved_0_4.Y[60], 99.0], ids=["a", "b"])
        assert fitted.history["id"].tolist() == ["a", "b"]
        assert len(fitted._y) == 62


@pytest.mark.parametrize("path", sorted(FORMAT_2.glob("*.[cp]*")), ids=lambda path: path.name)
def test_files_of_format_2_give_their_sets(path):
    fitted = cbma.load(path) if path.suffix == ".cbma" else pickle.loads(path.read_bytes())
    expected = json.loads((FORMAT_2 / "ends.json").read_text())[path.stem]
    np.testing.assert_allclose(saved_0_5.ends(path.stem, fitted), expected, rtol=1e-3)


def test_an_old_stream_keeps_the_score_that_was_its_default():
    online = cbma.load(WRITTEN_BY_0_4 / "online.cbma")
    assert pickle.loads(pickle.dumps(online)).predictor.score == "posterior"
    assert pickle.loads(pickle.dumps(saved_0_4.build()["online"])).predictor.score == "loo"


def test_a_stream_goes_on_where_it_stopped():
    online = cbma.load(FORMAT_1 / "online.cbma")
    online.update(saved.OLD[23:], [99.0])
    assert online.history["missed"].tolist() == [False, True]


@pytest.mark.parametrize("name", ["number", "class"])
def test_another_version_refits_without_the_cache(name, tmp_path):
    path = rewritten(name, tmp_path, lambda record: record | {"cbma_version": "0.0.1", "cache": 1})
    expected = saved.ends(name, saved.build()[name])
    np.testing.assert_allclose(saved.ends(name, cbma.load(path)), expected, rtol=1e-6)


def test_a_newer_format_says_to_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"in format 3, but .* Upgrade"):
        cbma.load(rewritten("linear", tmp_path, lambda record: record | {"format_version": 3}))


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


def test_functions_cannot_be_saved_but_still_pickle(tmp_path):
    def square(x):
        return x**2

    x, y = saved.FRAME[["x"]], saved.Y
    model = cbma.Model(lambda X: cbma.Normal(1 + saved.DRAWS + 0 * X.x.to_numpy(), 1))
    for argument, fitted in {
        "models": cbma.from_linear(x, y, [cbma.Linear(["x"], variance=lambda X: 1 + square(X.x))]),
        "formulas' variables": cbma.from_formulas("y ~ square(x)", x.assign(y=y)),
        "Model 'model_0'": cbma.from_models([model], x, y),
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


@pytest.mark.parametrize("name", saved_times.FRAMES)
def test_the_times_that_the_third_version_saved_open(name):
    """It lost their zones, their units or their nanoseconds."""
    loaded, fresh = cbma.load(saved_times.path_of(FORMAT_1_TIMES, name)), saved_times.build()[name]
    if isinstance(fresh, cbma.Online):
        loaded.update(saved_times.NEW[name], saved_times.Y[24:])
        assert len(loaded.history) == 3
    else:
        assert_same_sets(
            *(p.predict_set(saved_times.NEW[name], alpha=0.3) for p in (loaded, fresh)), 1e-6
        )


@pytest.mark.parametrize(
    ("name", "loss"), [("zone in a formula", "time zone of column 'v'"), ("tiny bins", "'v' apart")]
)
def test_a_loss_that_could_move_a_set_gets_a_warning(name, loss):
    with pytest.warns(cbma.InputWarning, match=loss):
        cbma.load(saved_times.path_of(FORMAT_1_TIMES, name))


def test_file_objects_hold_what_a_path_does(tmp_path):
    fitted = saved.build()["linear"]
    fitted.save(tmp_path / "file"), fitted.save(stream := io.BytesIO())
    assert stream.getvalue() == (tmp_path / "file").read_bytes()
    with (tmp_path / "file").open("rb") as file:
        assert saved.ends("linear", cbma.load(file)) == saved.ends("linear", fitted)
    for call in (fitted.save, cbma.load):
        with pytest.raises(TypeError, match="binary mode"):
            call(io.StringIO())


def test_a_file_that_takes_a_few_bytes_at_a_time_gets_them_all():
    class Slow(io.RawIOBase):
        taken = b""

        def writable(self):
            return True

        def write(self, data):
            self.taken += bytes(data[:100])
            return len(data[:100])

    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    (fit := cbma.from_linear(x, x + noise)).save(file := Slow())
    assert_same_sets(cbma.load(io.BytesIO(file.taken)).predict_set(x), fit.predict_set(x))
