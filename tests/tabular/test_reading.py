"""A table as people export it gives the clean result, or a message that names the column."""

import collections
import datetime
import unicodedata
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_sets

import cbma
from cbma.sklearn import AutoCBMARegressor, CBMARegressor
from cbma.tabular._reading.numerals import read_numeral
from cbma.tabular._reading.table import Table

RNG = np.random.default_rng(0)
VALUES = RNG.integers(-200, 250_000, 40) / 100
DAYS = pd.Timestamp("2021-11-01") + pd.to_timedelta(RNG.integers(0, 400, 40), "D")
SECONDS = RNG.integers(0, 1440, 40) * 60.0


def read(cells, new=None, name="v"):
    """The column's numbers or levels, and the one warning, for X or else for the new rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table, rows, _ = Table.of(pd.DataFrame({name: cells}), None)
    assert len(caught) <= 1
    told = str(caught[0].message) if caught else None
    if new is not None:
        rows, told = table.read(pd.DataFrame({name: new}), "new")
    return (rows.levels if rows.levels.size else rows.numbers)[:, 0], told


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    "spell",
    [
        "{:,.2f}".format,
        "${:,.2f}".format,
        "{:.2f}%".format,
        " {:.6e} ".format,
        european,
        lambda v: f"{european(v)}\u00a0\u20ac",
        lambda v: f"{v:,.2f} USD".replace(",", "\u202f").replace("-", "\u2212"),
        lambda v: f"CHF {v:,.2f}".replace(",", "'"),
        lambda v: f"(\u00a3{-v:,.2f})" if v < 0 else f"\u00a3{v:,.2f}",
    ],
)
def test_numbers_in_any_spelling(spell):
    values = np.r_[VALUES, -3.5]
    numbers, told = read([spell(v) for v in values])
    np.testing.assert_allclose(numbers, values)
    assert "'v' of X is text, and was read as numbers" in told
    np.testing.assert_allclose(read([spell(v) for v in values], [spell(1234.0)])[0], 1234)


@given(st.integers(-(10**12), 10**12), st.sampled_from(["", "$", "\u20ac"]))
def test_a_grouped_numeral_reads_back(cents, unit):
    assert read_numeral(f"{unit}{cents / 100:,.2f}").values == {".": cents / 100}
    assert read_numeral(european(cents / 100) + unit).values == {",": cents / 100}


@pytest.mark.parametrize("mark", ["-", "NA", "n/a", "?", "", "  "])
@pytest.mark.parametrize("kept", [36, 4])
def test_any_number_of_marks_for_missing_cells(mark, kept):
    numbers, _ = read([str(v) for v in VALUES[:kept]] + [mark] * (40 - kept))
    np.testing.assert_array_equal(numbers, np.where(np.arange(40) < kept, VALUES, np.nan))


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d %H:%M", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"],
)
def test_dates_in_any_spelling(form):
    expected = read(DAYS)[0]
    for old, new in ((DAYS.strftime(form), None), (DAYS.strftime(form), DAYS)):
        np.testing.assert_array_equal(read(old, new)[0], expected)
    np.testing.assert_array_equal(read(DAYS.astype(str), DAYS.strftime(form))[0], expected)


def test_objects_for_dates_and_times():
    np.testing.assert_array_equal(read(DAYS.date)[0], read(DAYS)[0])
    months = DAYS.to_period("M")
    for column in (months, months.astype(object), months.astype(str)):
        np.testing.assert_array_equal(read(column)[0], read(months.to_timestamp())[0])
    times = [datetime.time(int(s // 3600), int(s % 3600 // 60)) for s in SECONDS]
    for column in (
        times,
        [t.strftime("%H:%M") for t in times],
        [t.strftime("%I:%M %p") for t in times],
    ):
        np.testing.assert_array_equal(read(column)[0], SECONDS)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "950", "2,871"], "'1,234', whose mark may be for thousands or for decimals"),
        (["03/04/2022", "05/01/2022", "11/12/2022"], "day or the month first"),
        (["$5", "\u20ac7", "$9"], "mixes the units"),
        (["1,5", "2.5", "3"], "mixes decimal points and commas"),
    ],
)
def test_a_column_with_two_readings_stays_levels_and_is_named(cells, message):
    levels, told = read(cells * 3)
    assert levels.dtype == np.uint64
    assert message in told


def test_two_readings_of_one_model_need_no_choice():
    np.testing.assert_array_equal(read(["1,234", "2,871", "9,005"])[0], [1234, 2871, 9005])


def test_new_rows_that_break_the_rule_are_named():
    with pytest.raises(
        ValueError, match="'v' of new has '12,5' in row 1, but in X it had a decimal p"
    ):
        read(["1,234.5", "2.5"], ["3.5", "12,5"])
    with pytest.raises(ValueError, match="'1,234' in row 0, whose comma may be"):
        read(VALUES, ["1,234"])
    with pytest.raises(TypeError, match="'03/04/2022', which may have the day or the month first"):
        read(DAYS, ["03/04/2022"])
    numbers, told = read(DAYS.astype(str), ["03/04/2022"])
    assert np.isnan(numbers).all()
    assert "read as missing" in told


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("v", [f"{k:02}" for k in range(1, 21)] * 2),
        ("v", ["01", "02", "NA"] * 5),
        ("zip", [str(k) for k in range(94110, 94130)] * 2),
        ("v", ["1.2.10", "1.3.11"] * 5),
        ("v", ["NA", "EU", "May"] * 5),
        ("v", pd.Categorical(["1.5", "2.5"] * 5)),
    ],
)
def test_codes_stay_levels_without_a_word(name, cells):
    levels, told = read(cells, name=name)
    assert (levels.dtype, len(set(levels)), told) == (np.uint64, len(set(cells)), None)


ACCENTED = ["Lom\u00e9", "Li\u00e8ge"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (["01", "02"], [1, 2]),
        ([1, 2], ["01", "02"]),
        (["no", "yes"], [False, True]),
        ([False, True], ["No", "Yes"]),
        (ACCENTED, [unicodedata.normalize("NFD", word) for word in ACCENTED]),
        (["", "b"], [None, "b"]),
        (pd.Categorical(DAYS[:2]), DAYS[:2]),
        (pd.Categorical(DAYS[:2]), DAYS[:2].astype(str)),
    ],
)
def test_the_same_level_in_another_type(old, new):
    found, told = read(old, new)
    np.testing.assert_array_equal(found, read(old)[0])
    assert told is None


@pytest.mark.parametrize("twin", ["RYE", " Rye", "Rye.", "\uff32\uff59\uff45", "Rye\x00"])
def test_another_spelling_of_a_level_is_named(twin):
    assert f"'Rye' and {twin!r}" in read(["Ely", "Rye", twin])[1]
    found, told = read(["Ely", "Rye"], [twin])
    assert found == read(["Rye"])[0]
    assert "It was read as 'Rye'" in told


def test_a_level_that_could_be_two_is_named():
    assert "could be any of ['01', '1']" in read(pd.Categorical(["01", "1"]), [1])[1]


FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=40),
        "code": pd.Categorical(RNG.integers(1, 4, 40).astype(str)),
        "at": pd.date_range("2024-05-01", periods=40, freq="h", tz="Asia/Tokyo"),
    }
)
Y = (FRAME.x + (FRAME.code == "2") + RNG.normal(size=40)).to_numpy()
LIBRARIES = {
    "polars": lambda frame: pl.from_pandas(frame).with_columns(
        pl.col("code").cast(pl.Enum([*"123"]))
    ),
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
}
SHIFTS = RNG.normal(0, 0.1, (300, 1))


def by_hour(X):
    hours = np.array([moment.hour for moment in pa.table(X)["at"].to_pylist()])
    return cbma.Normal(SHIFTS + hours / 24, 2)


CONSTRUCTORS = {
    "data": lambda X: cbma.from_data(X, Y, groups="code"),
    "linear": lambda X: cbma.from_linear(X, Y, [["x"]], groups="code"),
    "formulas": lambda X: cbma.from_formulas("y ~ x + code", X),
    "models": lambda X: cbma.from_models([cbma.Model(by_hour)], X, Y),
}


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_every_librarys_frames_behave_alike(constructor):
    frame = FRAME.assign(y=Y) if constructor == "formulas" else FRAME
    fit, new = CONSTRUCTORS[constructor], FRAME.iloc[:4, ::-1]
    expected = fit(frame).predict_set(new, alpha=0.2)
    for convert in LIBRARIES.values():
        predictor = fit(convert(frame))
        for rows in (convert(new), new):
            assert_same_sets(predictor.predict_set(rows, alpha=0.2), expected, 1e-9)
        assert_same_sets(fit(frame).predict_set(convert(new), alpha=0.2), expected, 1e-9)


def test_a_function_of_an_array_still_takes_an_arrow_table():
    model = cbma.Model(lambda X: cbma.Normal(SHIFTS + X[:, 0], 2))
    table, matrix = pa.table({"x": FRAME.x}), FRAME[["x"]].to_numpy()
    sets = (cbma.from_models([model], X, Y).predict_set(X[:3]) for X in (table, matrix))
    assert_same_sets(*sets)


@pytest.mark.parametrize("estimator", [AutoCBMARegressor, CBMARegressor])
def test_one_row_in_any_form(estimator):
    X = pd.DataFrame({"x": FRAME.x, "z": VALUES})
    fitted, row = estimator().fit(X, Y), X.iloc[0]
    backward = namedtuple("Row", "z x")(row.z, row.x)
    for form in (row, row.to_dict(), backward, [backward], next(X.itertuples())):
        assert fitted.predict(form) == fitted.predictor_.predict(form) == fitted.predict(X[:1])


def test_estimators_take_groups():
    expected = cbma.from_data(FRAME, Y, groups="code").predict_set(FRAME[:3], alpha=0.2)
    named = AutoCBMARegressor(groups="code", alpha=0.2).fit(FRAME, Y)
    given = AutoCBMARegressor(alpha=0.2).fit(FRAME, Y, groups=FRAME.code)
    assert_same_sets(named.predict_set(FRAME[:3]), expected)
    assert_same_sets(given.predict_set(FRAME[:3], groups=FRAME.code[:3]), expected)


def test_a_blank_column_is_ignored():
    with pytest.warns(cbma.InputWarning, match="'note' of X is blank"):
        predictor = cbma.from_data(FRAME[["x"]].assign(note=None), Y)
    expected = cbma.from_data(FRAME[["x"]], Y).predict_set(FRAME[:3])
    assert_same_sets(predictor.predict_set(FRAME[:3].assign(note="late")), expected)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"x": None, "kind": None},
        {"x": float("nan"), "kind": float("nan"), "grade": 2.0},
        {"x": True, "grade": True, "extra": "ignored"},
        {"x": 10**20, "kind": "unseen"},
        {"x": "3.5", "kind": "A"},
        {"x": float("inf")},
        {"kind": ["a", "b"]},
    ],
    ids=str,
)
def test_one_row_as_a_dict_is_read_as_its_frame_is(change, listed):
    X = pd.DataFrame({"x": np.arange(9.0), "kind": ["a", "b", None] * 3})
    table = cbma.from_data(
        X.assign(grade=pd.Categorical([1, 2, 3] * 3)), X["x"] ** 2
    )._training.table
    row = {"grade": 3, "x": 0.5, "kind": "b"} | change
    row = {label: [cell] for label, cell in row.items()} if listed else row

    def read(rows):
        try:
            cells, doubt = table.read(rows, "new")
        except (ValueError, TypeError) as error:
            return str(error)
        return cells.numbers.tobytes(), cells.levels.tolist(), doubt

    assert read(row) == read(collections.OrderedDict(row))
