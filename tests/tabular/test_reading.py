"""A table as people export it gives the clean result, or a message that names the column."""

import collections
import datetime
import io
import re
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
from cbma._input.spelling import read_numeral
from cbma._tabular.scaling import Cycles
from cbma._tabular.table import Table
from cbma.sklearn import AutoCBMARegressor, CBMARegressor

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
    table = cbma.from_data(X.assign(grade=pd.Categorical([1, 2, 3] * 3)), X["x"] ** 2)._given.table
    row = {"grade": 3, "x": 0.5, "kind": "b"} | change
    row = {label: [cell] for label, cell in row.items()} if listed else row

    def read(rows):
        try:
            cells, doubt = table.read(rows, "new")
        except (ValueError, TypeError) as error:
            return str(error)
        return cells.numbers.tobytes(), cells.levels.tolist(), doubt

    assert read(row) == read(collections.OrderedDict(row))


def seconds(*times):
    return [pd.Timestamp(time, tz="UTC").timestamp() for time in times]


MANY_DAYS = pd.Timestamp("2014-01-01") + pd.to_timedelta(np.arange(60) * 59, "D")
BIRTHS = MANY_DAYS - pd.to_timedelta(14_000 + 160 * np.arange(60)[::-1], "D")


@pytest.mark.parametrize("days", [MANY_DAYS, BIRTHS], ids=["recent", "births"])
@pytest.mark.parametrize("form", ["%y-%m-%d", "%d-%m-%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y"])
def test_two_digit_years_keep_the_column_together(days, form):
    numbers, told = read(days.strftime(form))
    np.testing.assert_array_equal(numbers, read(days)[0])
    assert "with two-digit years from 19" in told
    np.testing.assert_array_equal(read(days.strftime(form), days[:1].strftime(form))[0], numbers[0])


def test_a_new_two_digit_year_is_near_the_training_rows_and_stays_so_in_a_file():
    fit = cbma.from_data({"born": BIRTHS}, np.arange(60) + RNG.normal(size=60))
    fit.save(file := io.BytesIO())
    for own in (fit, cbma.load(io.BytesIO(file.getvalue()))):
        cells = own._given.table.read({"born": ["14/03/55", "14-Mar-70"]}, "new")[0]
        assert cells.numbers[:, 0].tolist() == seconds("1955-03-14", "1970-03-14")


@pytest.mark.parametrize(
    ("cell", "time"),
    [
        ("2022-03-14 10:00 UTC+02:00", "2022-03-14 08:00"),
        ("Mon Mar 14 2022 10:00:00 GMT-0500 (Eastern Standard Time)", "2022-03-14 15:00"),
        ("Mon, 14 Mar 2022 10:00:00 +0530", "2022-03-14 04:30"),
        ("2022-03-14T10:00:01.5Z", "2022-03-14 10:00:01.5"),
        ("03/14/2022 12:05 AM", "2022-03-14 00:05"),
        ("March 14th, 2022, 1:00 pm", "2022-03-14 13:00"),
        ("Nov-2019", "2019-11-01"),
        ("Sept. 2021", "2021-09-01"),
        ("2021M07", "2021-07-01"),
        ("Q3 2021", "2021-07-01"),
    ],
)
def test_a_time_is_read_as_it_is_spelled(cell, time):
    assert read(DAYS, [cell])[0].tolist() == seconds(time)


@pytest.mark.parametrize("cell", ["01/14/2022 10:00 AM EST", "2022-01-14 10:00 CET", "2021-02-30"])
def test_a_zones_name_or_an_impossible_day_is_refused(cell):
    with pytest.raises(TypeError, match="in row 0"):
        read(DAYS, [cell])


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1,234E+03", 1234), ("$ (1,841.71)", -1841.71), ("$ -", 0), ("1.5e3", 1500)],
)
def test_a_numeral_has_one_value(cell, value):
    assert set(read_numeral(cell).values.values()) == {value}


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ([f"{1.001 + k / 100:.3f}" for k in range(20)] + ["2"], "'1.001', whose mark"),
        (["50:58", "1:08:40", "55:01"], "'50:58', and two parts may be"),
        (["22-05-21", "21-06-15", "20-07-14"], "'22-05-21', which may have the day or the year"),
        ([*DAYS[:20].astype(str), "tbd"], "because of 'tbd' in row 20"),
    ],
)
def test_a_cell_in_doubt_is_named_and_the_column_stays_levels(cells, named):
    levels, told = read(cells)
    assert levels.dtype == np.uint64
    assert named in told


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (["1.234", "5.678"], ["950"], "thousandfold"),
        (["1.234", "5.678"], [950], "thousandfold"),
        (["0:50:58", "1:08:40"], ["20:58"], "'20:58', and two parts"),
        (["50:58", "58:40"], ["1:08:40"], "'1:08:40', and two parts"),
        (DAYS, ["21-03-14"], "'21-03-14', which may have the day or the year"),
    ],
)
def test_a_new_cell_in_doubt_is_named(old, new, named):
    assert named in read(old, new)[1]
    assert read(old, old[:1])[1] is None


def test_y_gets_what_x_gets():
    x, k = np.arange(40.0), np.arange(40) % 9 + 1
    for text, numbers in (
        ([f"${400 * v:,}" for v in k], 400 * k),
        ([f"{v},5" for v in k], k + 0.5),
    ):
        with pytest.warns(cbma.InputWarning, match='numbers as text.*outcome="number"'):
            assert len(cbma.from_data(x, text).classes) == 9
        assert cbma.from_data(x, text, outcome="number").left_out()["y"].tolist() == list(numbers)
    assert cbma.from_data(x, k.astype(str), outcome="count").left_out()["y"].tolist() == list(k)
    with pytest.raises(ValueError, match="'tbd' in row 0"):
        cbma.from_data(x, ["tbd", *x[1:].astype(str)], outcome="number")
    with pytest.raises(ValueError, match=r"missing value. in row 1"):
        cbma.from_data(x, ["1", "-", *x[2:].astype(str)], outcome="number")
    with pytest.warns(cbma.InputWarning, match="y has the levels 'Yes' and 'yes'"):
        cbma.from_data(x, ["yes", "Yes", "no", "no"] * 10)
    for fitted, asked in ((k % 2, (k % 2).astype(str)), ((k % 2).astype(str), k % 2)):
        sets = cbma.from_data(x, fitted, outcome="class").predict_set(x)
        with pytest.warns(cbma.InputWarning, match="no class is of that type"):
            sets.contains(asked)


HOMES = pd.DataFrame({"area": VALUES, "rooms": VALUES % 7 / 2, "price": Y})


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        (HOMES.to_csv(sep=";", index=False), "sep=';'"),
        (HOMES.to_csv(sep="\t", index=False), r"sep='\\t'"),
        ("sep=;\n" + HOMES.to_csv(sep=";", index=False), "for Excel"),
        ("Sales,,\n" + HOMES.to_csv(index=False), "a title above the header"),
        (HOMES.to_csv(index=False).replace("price\n", "price\nm2,count,EUR\n"), "a row of units"),
    ],
    ids=["semicolons", "tabs", "sep line", "title", "units"],
)
def test_a_misread_file_is_named(text, fix):
    frame = pd.read_csv(io.StringIO(text))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            cbma.from_data(frame, np.arange(len(frame)))
        except ValueError as error:
            warnings.warn(str(error), stacklevel=1)
    assert re.search(fix, str(caught[-1].message))


@pytest.mark.parametrize("kind", ["learned", "fixed", "class"])
@pytest.mark.parametrize("cycle", ["day", "week", "year"])
def test_a_dates_cycles_are_seen(cycle, kind):
    rng = np.random.default_rng(0)
    at = pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 24 * 1500, 400), "h")
    part = {"day": at.hour / 24, "week": at.day_of_week / 7, "year": at.day_of_year / 365}[cycle]
    X, y = pd.DataFrame({"at": at, "x": rng.normal(size=400)}), np.sin(2 * np.pi * part.to_numpy())
    y = y + 0.1 * rng.normal(size=400)
    y = np.where(y > 0.2, "high", "low") if kind == "class" else y
    fit = cbma.from_data(X[:200], y[:200], learn=kind == "learned")
    # Without the cycle they would be 1.9 or more.
    assert fit.predict_set(X[200:]).size.mean() < (1.2 if kind == "class" else 0.8)
    assert fit.importance()["at"] > 0.9


def test_local_midnights_keep_their_weekday_across_a_change_of_the_clocks():
    days = pd.date_range("2022-01-01", periods=365, tz="Europe/London")
    cells = Table.of(pd.DataFrame({"day": days}), None)[1]
    cycles = Cycles.of(cells.numbers, np.array([True]))
    assert not cycles.waves
    assert (
        pd.Series(cycles.beside(cells).levels[:, 0]).groupby(days.day_of_week).nunique().max() == 1
    )


CODES = [3, 10, 11, None] * 10
ARROW_COLUMNS = {
    "dictionary": (pa.array(CODES).dictionary_encode(), pd.Categorical(CODES)),
    "string_view": (
        pa.array(["a", "b", "c", None] * 10, pa.string_view()),
        ["a", "b", "c", None] * 10,
    ),
}


@pytest.mark.parametrize("kind", ARROW_COLUMNS)
def test_arrows_own_types_in_any_frame(kind):
    arrow, plain = ARROW_COLUMNS[kind]
    table = pa.table({"v": arrow, "x": FRAME.x, "y": Y})
    expected = pd.DataFrame({"v": plain, "x": FRAME.x, "y": Y})
    filled = np.flatnonzero(expected["v"].notna())
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    for frame in (table, backed):
        sets = cbma.from_data(frame, "y").predict_set(frame)
        assert_same_sets(sets, cbma.from_data(expected, "y").predict_set(expected), 1e-6)
        with pytest.raises(ValueError, match=r"groups is missing .* row 3"):
            cbma.from_linear(FRAME.x, Y, groups=frame["v"])
    for fit in (
        lambda rows: cbma.from_formulas("y ~ v", rows),
        lambda rows: cbma.Online(cbma.from_data, rows[["v", "x"]], rows["y"]),
    ):
        ours, theirs = (
            fit(
                frame[:3]
                .pipe(lambda rows: pd.concat([rows] * 10, ignore_index=True))
                .assign(y=Y[:30], x=VALUES[:30])
            )
            for frame in (backed, expected)
        )
        np.testing.assert_allclose(
            ours.predict(expected.iloc[filled[:3]]), theirs.predict(expected[:3])
        )


def test_large_whole_numbers_stay_apart():
    ids = 2**60 + np.arange(40) % 2
    for groups in (pd.Series(ids, dtype="Int64"), pl.Series(ids).cast(pl.Int128), pa.array(ids)):
        assert cbma.from_linear(FRAME.x, Y, groups=groups)._groups.labels == (2**60, 2**60 + 1)
    wide = pl.DataFrame({"a": pl.Series(range(40)).cast(pl.Int128)})
    assert_same_sets(*(cbma.from_data(X, Y).predict_set(X) for X in (wide, wide.cast(pl.Int64))))


def test_a_formula_takes_zoned_times_as_categories():
    data = FRAME.assign(y=Y, day=pd.to_datetime(["2022-01-01", "2022-02-01"] * 20))
    zoned = data.assign(day=data["day"].dt.tz_localize("Asia/Tokyo"))
    fits = (cbma.from_formulas("y ~ x + C(day)", own).predict_set(own[:2]) for own in (data, zoned))
    assert_same_sets(*fits, 1e-9)


def test_a_number_beside_a_month_is_a_year_only_in_a_run_of_months():
    months = pd.date_range("2019-06-01", periods=30, freq="MS")
    assert read(months.strftime("%b-%y"))[0].tolist() == seconds(*months)
    days = pd.date_range("2023-01-01", periods=365).strftime("%b-%d")
    assert "may be a day or a year" in read(days)[1]
    with pytest.raises(ValueError, match="may be a day or a year"):
        read(DAYS, ["Nov-19"])


def test_one_cell_cannot_change_the_order_that_the_training_dates_settled():
    with pytest.raises(ValueError, match="'04/13/2022' in row 1"):
        read(DAYS.strftime("%d/%m/%Y"), ["01/06/2022", "04/13/2022"])


def test_a_superscript_is_no_digit():
    with pytest.raises(TypeError, match="10²"):
        read(VALUES, ["10²"])


@pytest.mark.parametrize(("known", "new"), [("ABN", "F"), ("MF", "N"), ("MF", "no"), ("XYZ", "T")])
def test_a_letter_among_others_is_not_taken_for_yes_or_no(known, new):
    codes = np.arange(60) % len(known)
    frame = pd.DataFrame({"letter": np.array(list(known))[codes], "x": np.sin(np.arange(60))})
    fit = cbma.from_data(frame, 5 * codes + np.cos(np.arange(60) * 2.0))
    sets = [fit.predict_set({"letter": [letter], "x": [0.0]}) for letter in (new, "Q")]
    np.testing.assert_array_equal(sets[0].intervals(0), sets[1].intervals(0))
