"""Whatever a table holds, its predictor is either refused by save, or opens with the same sets."""

import datetime
import decimal
import enum
import fractions
import functools
import pickle
import uuid
import warnings
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_sets

import cbma

ROWS = 24
Size, Rank = enum.Enum("Size", "S M L"), enum.IntEnum("Rank", "A B C")
Word = enum.StrEnum("Word", "X Y Z")
ZONES = {
    "UTC": "UTC",
    "zoneinfo": zoneinfo.ZoneInfo("Europe/Paris"),
    "pytz": pytz.timezone("Europe/Paris"),
    "dateutil": dateutil.tz.gettz("Europe/Paris"),
    "offset": "+01:30",
    "named offset": datetime.timezone(datetime.timedelta(hours=-7), "PDT"),
    "pytz offset": pytz.FixedOffset(90),
    "dateutil offset": dateutil.tz.tzoffset("x", -60),
    "dateutil UTC": dateutil.tz.tzutc(),
}
with pytz.open_resource("Europe/Paris") as file:
    NAMELESS = dateutil.tz.tzfile(file, "/etc/localtime")
# Around the end of summer time in Paris.
HOURS = pd.date_range("2022-10-29 23:00:01", periods=ROWS, freq="h")
FINE = HOURS.as_unit("ns") + pd.Timedelta(123, "ns")
STEPS = pd.to_timedelta(np.arange(ROWS) * 1_000_000_007, unit="ns")
K = np.arange(ROWS)

#: Each holds different values, but for the bins, the enums and the booleans.
KINDS = {
    "float32": K.astype(np.float32) / 7,
    "int8": K.astype(np.int8),
    "uint64": K.astype(np.uint64) + 2**40,
    "bool": K % 2 == 0,
    "nullable integers": pd.array(K, "Int64"),
    "nullable booleans": pd.array(K % 2 == 0, "boolean"),
    "nullable floats": pd.array(K / 3, "Float64"),
    "text": [f"level é{k}" for k in K],
    "nullable text": pd.array([f"v{k}" for k in K], "string"),
    "Arrow text": pd.array([f"v{k}" for k in K], pd.ArrowDtype(pa.string())),
    "Arrow times": pd.array(FINE.tz_localize("UTC"), pd.ArrowDtype(pa.timestamp("ns", "UTC"))),
    "bytes": pd.Series([bytes([65 + k]) for k in K], dtype=object).array,
    "tuples": pd.Series([(int(k), "a") for k in K]).array,
    "decimals": [decimal.Decimal(int(k)) / 4 for k in K],
    "UUIDs": [uuid.UUID(int=int(k)) for k in K],
    "enum": pd.Series(list(Size) * 8, dtype=object).array,
    "integer enum": pd.Series(list(Rank) * 8, dtype=object).array,
    "text enum": pd.Series(list(Word) * 8, dtype=object).array,
    "dates": [datetime.date(2020, 1, 1 + int(k)) for k in K],
    "times of day": [datetime.time(int(k), 30) for k in K],
    "Python's times": pd.Series(list(HOURS.to_pydatetime()), dtype=object).array,
    "Python's durations": pd.Series(
        [datetime.timedelta(int(k), 0, 7) for k in K], dtype=object
    ).array,
    **{f"times in {unit}": HOURS.as_unit(unit) for unit in ("s", "us")},
    "nanoseconds": FINE,
    "durations": STEPS,
    "periods": pd.period_range("2020-01", periods=ROWS, freq="M"),
    "bins": pd.cut(K / 3, 3),
    "bins of times": pd.cut(FINE, 3),
    "bins of zoned times": pd.cut(FINE.tz_localize("UTC").tz_convert("Europe/Paris"), 3),
    "bins of durations": pd.cut(STEPS, 3),
    "tiny bins": pd.cut(*(pd.to_timedelta(at, unit="ns") for at in (K, [-1, 8, 16, 24]))),
    "intervals": pd.interval_range(0, ROWS).array,
    **{name: FINE.tz_localize("UTC").tz_convert(zone) for name, zone in ZONES.items()},
}
NEVER_SAVED = {
    "fractions": pd.Series([fractions.Fraction(int(k), 3) for k in K], dtype=object).array,
    "frozen sets": pd.Series([frozenset([int(k)]) for k in K]).array,
    "a zone with no name": HOURS.tz_localize("UTC").tz_convert(NAMELESS),
}
X, Y = pd.DataFrame({"x": np.sin(K)}), np.sin(K) + np.cos(7 * K) / 3 + K % 3
FITS = {
    "from_data": lambda rows, groups: cbma.from_data(rows, Y, groups=groups),
    "from_linear": lambda rows, groups: cbma.from_linear(rows, Y, [["x"]], groups=groups),
    "from_formulas": lambda rows, groups: cbma.from_formulas(
        "y ~ x + C(v)", rows.assign(y=Y), prior=cbma.NormalInverseGamma(1, 2, 1), groups=groups
    ),
    "Online": lambda rows, groups: cbma.Online(
        functools.partial(cbma.from_data, groups=groups), rows, Y, alpha=0.3
    ),
}


def column_of(kind, categorical=False, gap=False):
    """With three values."""
    column = pd.Series((KINDS | NEVER_SAVED)[kind]).iloc[[0, 10, 23] * 8].reset_index(drop=True)
    column = column.astype("category") if categorical else column
    return column.mask(K == 5) if gap else column


def copies(fitted, folder):
    fitted.save(folder / "file")
    return cbma.load(folder / "file"), pickle.loads(pickle.dumps(fitted))


def check_round_trip(fit, rows, groups, folder):
    """Returns whether the constructor took the table."""
    new, weights = (
        rows.iloc[:6],
        pd.Series(1.0 + K, rows.index).iloc[:: -1 if rows.index.is_unique else 1],
    )
    options = {} if fit == "Online" else {"alpha": 0.3, "train_weights": weights}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            expected = (fitted := FITS[fit](rows, groups)).predict_set(new, **options)
        except (TypeError, ValueError):
            return False
        warnings.simplefilter("error")
        loaded = copies(fitted, folder)
        warnings.simplefilter("ignore")
        for copy in loaded:
            if fit == "Online":
                stream = pickle.loads(pickle.dumps(copy))
                stream.update(new, Y[:6])
                assert len(stream.history) == 6
            assert_same_sets(copy.predict_set(new, **options), expected, 1e-9)
    return True


@pytest.mark.parametrize("kind", KINDS)
def test_every_type_is_saved_as_a_column_a_group_and_an_index(kind, tmp_path):
    rows = X.assign(v=column_of(kind)).set_axis(pd.Index(KINDS[kind], tupleize_cols=False))
    assert check_round_trip("from_data", rows, "v", tmp_path)
    assert check_round_trip("Online", rows, None, tmp_path)


@given(
    st.sampled_from(list(FITS)),
    st.tuples(st.sampled_from([*KINDS, *NEVER_SAVED]), st.booleans(), st.booleans()),
    st.lists(st.sampled_from([*KINDS, *NEVER_SAVED]), max_size=2),
    st.booleans(),
)
def test_a_table_round_trips_or_is_refused(tmp_path, fit, column, index, grouped):
    rows = X.assign(v=column_of(*column))
    if index:
        levels = [pd.Series((KINDS | NEVER_SAVED)[kind], name=kind) for kind in index]
        rows = rows.set_index(levels)
    refusal = None
    try:
        check_round_trip(fit, rows, "v" if grouped else None, tmp_path)
    except TypeError as error:
        refusal = str(error)
    may_refuse = NEVER_SAVED.keys() & {column[0], *index} or (fit, *column[:2]) == (
        "from_formulas",
        "enum",
        False,
    )
    assert refusal is None or (may_refuse and "cannot be saved" in refusal)


def test_what_cannot_be_saved_is_refused_with_a_remedy(tmp_path):
    for fitted, remedy in [
        (cbma.from_data(X.assign(v=column_of("frozen sets")), Y), "frozenset.*Convert it"),
        (cbma.from_data(X.set_axis(NEVER_SAVED["a zone with no name"]), Y), "tz_convert"),
        (FITS["from_formulas"](X.assign(v=column_of("enum")), None), "not categorical"),
    ]:
        with pytest.raises(TypeError, match=remedy):
            fitted.save(tmp_path / "never")
    assert not list(tmp_path.iterdir())


def test_a_stream_keeps_its_zone_and_its_nanoseconds(tmp_path):
    rows = X.assign(v=KINDS["zoneinfo"])
    online = cbma.Online(cbma.from_data, rows[:20], Y[:20])
    online.update(rows[20:].assign(v=KINDS["offset"][20:]), Y[20:])
    for copy in copies(online, tmp_path):
        assert copy._rows.rows.v.tolist() == rows.v.tolist()
        assert str(copy._rows.rows.v.dt.tz) == "Europe/Paris"


DAYS = pd.to_datetime(["2022-01-01", "2022-02-01", "2022-03-01"] * 8)
SAME_INSTANTS = {
    **{unit: DAYS.as_unit(unit) for unit in ("s", "us", "ns")},
    "NumPy's days": DAYS.to_numpy().astype("datetime64[D]"),
    "dates": list(DAYS.date),
    "Python's": pd.Series(list(DAYS.to_pydatetime()), dtype=object),
    "Tokyo": DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "polars": pl.Series(DAYS.as_unit("ns").to_numpy()),
    "Arrow": pa.array(DAYS.as_unit("ms")),
}


@pytest.mark.parametrize("old", SAME_INSTANTS)
def test_one_instant_is_one_group_and_one_class(old):
    expected = cbma.from_linear(X, Y, groups=K % 3).predict_set(X, alpha=0.3, groups=K % 3)
    grouped = cbma.from_linear(X, Y, groups=SAME_INSTANTS[old])
    classified = cbma.from_data(X.assign(k=K % 3), SAME_INSTANTS[old], outcome="class")
    labels = classified.predict_set(X.assign(k=K % 3))
    for new in SAME_INSTANTS.values():
        assert_same_sets(grouped.predict_set(X, alpha=0.3, groups=new), expected)
        assert labels.contains(new).all()
    assert_same_sets(grouped.predict_set(X[:1], alpha=0.3, groups=DAYS[0]), expected[:1])


@pytest.mark.parametrize("new", ["s", "ns", "dates", "Tokyo"])
def test_one_instant_is_one_category(new):
    rows = X.assign(v=pd.Categorical(DAYS.as_unit("ns")))
    for fitted in (cbma.from_data(rows, Y), cbma.from_formulas("y ~ x + v", rows.assign(y=Y))):
        assert_same_sets(
            fitted.predict_set(X.assign(v=SAME_INSTANTS[new])), fitted.predict_set(rows)
        )
