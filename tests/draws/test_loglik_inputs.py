"""from_loglik: ordinary forms give the clean answer, and anything else a clear error."""

import warnings

import arviz
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from problems import assert_same_sets, regression
from scipy.special import softmax

import cbma

PROBLEM = regression(0, draws=(400, 400, 400))
TRAIN, NEW, GRID, EVIDENCE = PROBLEM.train, PROBLEM.new, PROBLEM.grid, PROBLEM.evidence
PREDICTOR = cbma.from_loglik(TRAIN, EVIDENCE, score="posterior")
CLEAN = oracles.paper_ranks(TRAIN, NEW, EVIDENCE) / 41


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"x" + array.tobytes(), offset=1).reshape(array.shape)


def chains(array):
    return array.reshape(4, -1, *array.shape[1:])


def labelled(array):
    dims = ["chain", "draw", "obs", "grid"][: array.ndim + 1]
    return xr.DataArray(chains(array), dims=dims).transpose(*dims[::-1])


def inference_data(array):
    dataset = xr.Dataset({"y": labelled(array)})
    if int(arviz.__version__.split(".")[0]) >= 1:
        pytest.skip("ArviZ 1 has only DataTree")
    return arviz.InferenceData(log_likelihood=dataset)


FORMS = {
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "lists": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed strides": lambda a: np.flip(np.flip(a).copy()),
    "read-only": read_only,
    "unaligned": unaligned,
    "masked, with no mask": np.ma.masked_invalid,
    "JAX": jnp.asarray,
    "chains": chains,
    "chains in Fortran order": lambda a: np.asfortranarray(chains(a)),
    "xarray": labelled,
    "stacked xarray": lambda a: labelled(a).stack(sample=("chain", "draw")),
    "DataTree": lambda a: xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"y": labelled(a)})}),
    "InferenceData": inference_data,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    train, new = ([FORMS[form](array) for array in arrays] for arrays in (TRAIN, NEW))
    predictor = cbma.from_loglik(train, EVIDENCE, score="posterior")
    np.testing.assert_array_equal(predictor.p_values(new, GRID), CLEAN)
    np.testing.assert_array_equal(predictor.predict_set(new, GRID).mask, CLEAN > 0.1)


@pytest.mark.samplers
def test_torch_tensors():
    torch = pytest.importorskip("torch")
    train, new = ([torch.tensor(a, requires_grad=True) for a in arrays] for arrays in (TRAIN, NEW))
    predictor = cbma.from_loglik(train, torch.tensor(EVIDENCE), score="posterior")
    np.testing.assert_array_equal(predictor.p_values(new, torch.tensor(GRID)), CLEAN)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, lambda a: pd.DataFrame(a, dtype="Float64")]
)
def test_frames_of_training_values(frame):
    predictor = cbma.from_loglik(
        [frame(array) for array in TRAIN], pd.Series(EVIDENCE), score="posterior"
    )
    np.testing.assert_array_equal(predictor.p_values(NEW), CLEAN)


def test_integers():
    train, new = np.round(TRAIN[0]), np.round(NEW[0])
    actual = cbma.from_loglik(train.astype(int), score="posterior").p_values(new.astype(np.int16))
    np.testing.assert_array_equal(actual, oracles.log_ranks([train], [new]) / 41)


def test_a_bare_array_is_models_or_chains_by_its_evidence():
    stacked = cbma.from_loglik(np.stack(TRAIN), EVIDENCE, score="posterior")
    np.testing.assert_array_equal(stacked.p_values(np.stack(NEW)), CLEAN)
    for samples in (chains(TRAIN[0]), TRAIN[0].tolist(), (TRAIN[0],)):
        for new in (NEW[0], [NEW[0]], NEW[0].tolist()):
            actual = cbma.from_loglik(samples, -3.0, score="posterior").p_values(new)
            np.testing.assert_array_equal(actual, PREDICTOR.p_values(NEW, model=0))


def test_dicts_match_by_key():
    def named(values, order):
        return {name: values["abc".index(name)] for name in order}

    priors = [1, 2, 5]
    predictor = cbma.from_loglik(
        named(TRAIN, "abc"),
        named(EVIDENCE - np.log(priors), "cab"),
        prior_probs=named(priors, "bca"),
        score="posterior",
    )
    assert predictor.model_names == ["a", "b", "c"]
    np.testing.assert_allclose(predictor.model_probs, softmax(EVIDENCE))
    np.testing.assert_allclose(predictor.log_evidence, EVIDENCE - np.log(priors))
    np.testing.assert_array_equal(predictor.p_values(named(NEW, "cba")), CLEAN)


def test_model_probs_replace_evidence():
    predictor = cbma.from_loglik(TRAIN, model_probs=softmax(EVIDENCE), score="posterior")
    np.testing.assert_array_equal(predictor.p_values(NEW), CLEAN)
    alone = cbma.from_loglik(TRAIN, model_probs=[0, 1, 0], score="posterior")
    np.testing.assert_array_equal(alone.p_values(NEW), PREDICTOR.p_values(NEW, model=1))


def test_one_row_and_no_rows():
    whole = PREDICTOR.predict_set(NEW, GRID)
    assert_same_sets(PREDICTOR.predict_set([a[:, 2] for a in NEW], GRID), whole[2])
    none = PREDICTOR.predict_set([a[:, :0] for a in NEW], GRID)
    assert (len(none), none.mask.shape, none.size.shape, len(none.to_frame())) == (
        0,
        (0, 31),
        (0,),
        0,
    )
    assert PREDICTOR.p_values([a[:, :0] for a in NEW]).shape == (0, 31)
    assert len(PREDICTOR.credible_set([a[:, :0] for a in NEW], GRID)) == 0


def test_one_value_a_row():
    at_y = [fit.loglik(PROBLEM.X_new, PROBLEM.y_new) for fit in PROBLEM.fits]
    expected = oracles.paper_ranks(TRAIN, [a[:, :, None] for a in at_y], EVIDENCE) / 41
    np.testing.assert_array_equal(PREDICTOR.p_values(at_y, PROBLEM.y_new[:, None]), expected)


def test_an_unsorted_grid():
    order = np.random.default_rng(0).permutation(31)
    shuffled = PREDICTOR.predict_set([a[:, :, order] for a in NEW], GRID[order])
    plain = PREDICTOR.predict_set(NEW, GRID)
    np.testing.assert_array_equal(shuffled.mask, plain.mask[:, order])
    np.testing.assert_array_equal(shuffled.to_frame().iloc[:, :5], plain.to_frame().iloc[:, :5])


def test_a_square_xarray_is_oriented_by_name_or_refused():
    square = labelled(NEW[0][:, :, 13:18]).assign_coords(obs=list("vwxyz"))
    predictor = cbma.from_loglik(TRAIN[0], score="posterior")
    expected = predictor.p_values(NEW[0])[:, 13:18]
    np.testing.assert_array_equal(predictor.p_values(square, GRID[13:18]), expected)
    with pytest.warns(cbma.TruncatedSetWarning):
        assert list(predictor.predict_set(square, GRID[13:18]).to_frame().index) == list("vwxyz")
    with pytest.raises(ValueError, match="either could be the grid"):
        predictor.p_values(square.rename(obs="a", grid="b"), GRID[13:18])


def test_inputs_are_not_changed_and_not_kept():
    train, new, grid, evidence = (
        [a.copy() for a in TRAIN],
        [a.copy() for a in NEW],
        GRID.copy(),
        EVIDENCE.copy(),
    )
    predictor = cbma.from_loglik(train, evidence, score="posterior")
    sets = predictor.predict_set(new, grid)
    for given, original in zip(
        [*train, *new, grid, evidence], [*TRAIN, *NEW, GRID, EVIDENCE], strict=True
    ):
        np.testing.assert_array_equal(given, original)
        given[:] = 0
    np.testing.assert_array_equal(predictor.p_values(NEW), CLEAN)
    np.testing.assert_array_equal(predictor.log_evidence, EVIDENCE)
    assert_same_sets(sets, PREDICTOR.predict_set(NEW, GRID))


def spoiled(arrays, place, value):
    arrays = [array.copy() for array in arrays]
    arrays[1][place] = value
    return arrays


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("value", "shown"), [(np.nan, "NaN"), (np.inf, r"\+inf")])
@pytest.mark.parametrize("form", ["read-only", "Fortran", "float32"])
@pytest.mark.parametrize("place", [(0, 0, 0), (399, 4, 30), (123, 2, 15)])
def test_an_illegal_cell_is_named(value, shown, form, place):
    message = f"'model_1' has {shown} at draw {place[0]}, row {place[1]}"
    with pytest.raises(ValueError, match=message):
        cbma.from_loglik([FORMS[form](a) for a in spoiled(TRAIN, place[:2], value)], EVIDENCE)
    new = [FORMS[form](a) for a in spoiled(NEW, place, value)]
    for method in (PREDICTOR.predict_set, PREDICTOR.p_values, PREDICTOR.credible_set):
        with pytest.raises(ValueError, match=f"{message}, grid point {place[2]}"):
            method(new, GRID)


@pytest.mark.parametrize("form", ["read-only", "Fortran"])
def test_a_log_likelihood_too_large_to_add_is_refused(form):
    new = [FORMS[form](array) for array in spoiled(NEW, (7, 1, 2), 1e308)]
    with pytest.raises(ValueError, match=r"1e\+308 at draw 7, row 1"):
        PREDICTOR.p_values(new)


TWO_VARIABLES = xr.DataTree.from_dict(
    {"log_likelihood": xr.Dataset({"y": labelled(TRAIN[0]), "z": labelled(TRAIN[1])})}
)
ROWS = labelled(TRAIN[0]).assign_coords(obs=range(40))


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([], {}, "empty"),
        (TRAIN, {}, "needs evidence"),
        (TRAIN, {"evidence": [-1, -2]}, "evidence has 2 entries, but there are 3"),
        (TRAIN, {"evidence": [-1, np.nan, -2]}, "evidence for model 'model_1' is NaN"),
        (TRAIN, {"evidence": [-np.inf] * 3}, "Every model"),
        (TRAIN, {"evidence": EVIDENCE, "model_probs": [1, 0, 0]}, "model_probs alone"),
        (TRAIN, {"model_probs": [0.5, 0.2, 0.1]}, "must sum to 1"),
        (TRAIN, {"evidence": EVIDENCE, "prior_probs": [-1, -1, -1]}, "not their logarithms"),
        ({"a": TRAIN[0], "b": TRAIN[1]}, {"evidence": {"a": 1, "c": 2}}, r"Missing: \['b'\]"),
        ([TRAIN[0], TRAIN[1].T], {"evidence": [-1, -2]}, "transpose"),
        ([a.sum(axis=1) for a in TRAIN], {"evidence": EVIDENCE}, "summed over rows"),
        (labelled(TRAIN[0]).sum("obs"), {}, "summed over rows"),
        (np.ma.masked_less(TRAIN[0], -5), {}, "masked cell"),
        (TRAIN[0].astype(complex), {}, "real numbers"),
        (TRAIN[0][:0], {}, "at least one of each"),
        (TRAIN[0], {"log_weights": np.zeros(399)}, "399 values, but the model has 400"),
        (TRAIN[0], {"log_weights": np.full(400, -np.inf)}, "-inf for every draw"),
        (TRAIN[0], {"groups": [0] * 39}, "groups has 39 values"),
        (TRAIN[0], {"groups": [0] * 39 + [None]}, "missing .* row 39"),
        (TRAIN[0], {"n_threads": 0}, "n_threads"),
        (TWO_VARIABLES, {}, "var_name"),
        (xr.DataTree.from_dict({"posterior": xr.Dataset()}), {}, "no log_likelihood group"),
        ([ROWS, ROWS.sortby("obs", ascending=False)], {"evidence": [-1, -2]}, "different orders"),
    ],
)
def test_bad_training_input(samples, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cbma.from_loglik(samples, **options)


def test_var_name_chooses_a_variable():
    predictor = cbma.from_loglik(TWO_VARIABLES, var_name="z", score="posterior")
    np.testing.assert_array_equal(predictor.p_values(NEW[1]), PREDICTOR.p_values(NEW, model=1))


@pytest.mark.parametrize(
    ("new", "grid", "options", "message"),
    [
        (NEW[:2], GRID, {}, "new has 2 entries, but there are 3"),
        (NEW[0], GRID, {}, "new has 1 entries"),
        ([a[1:] for a in NEW], GRID, {}, "same draws"),
        ([np.moveaxis(a, 0, -1) for a in NEW], GRID, {}, "transpose"),
        ([a.swapaxes(1, 2) for a in NEW], GRID, {}, "Swap its last two axes"),
        ([NEW[0], NEW[1][:, :1], NEW[2]], GRID, {}, "1 new rows"),
        ([NEW[0], NEW[1][:, :, 1:], NEW[2]], GRID, {}, "same grid"),
        (NEW, None, {}, "y_grid is needed"),
        (NEW, GRID[1:], {}, "y_grid has 30 values"),
        (NEW, np.tile(GRID, (5, 1)).T, {}, "y_grid"),
        (NEW, np.r_[np.nan, GRID[1:]], {}, "NaN at position 0"),
        (NEW, np.zeros(31), {"discrete": True}, "repeats a label"),
        (NEW, GRID, {"alpha": 0}, "between 0 and 1"),
        (NEW, GRID, {"alpha": 90}, "between 0 and 1"),
        (NEW, GRID, {"alpha": np.nan}, "between 0 and 1"),
        (NEW, GRID, {"alpha": [0.1, "0.2"]}, "a number"),
        (NEW, GRID, {"model": "best"}, "not a model's name"),
        (NEW, GRID, {"groups": [0] * 5}, "built without groups"),
        (NEW, GRID, {"working_memory": -1}, "working_memory"),
    ],
)
def test_bad_new_input(new, grid, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PREDICTOR.predict_set(new, grid, **options)


def test_mistakes_in_the_training_shape_show_at_the_first_prediction():
    with pytest.raises(ValueError, match="its transpose would fit"):
        cbma.from_loglik(TRAIN[0].T).predict_set(NEW[0], GRID)
    with pytest.raises(ValueError, match="summed over rows"):
        cbma.from_loglik(chains(TRAIN[0]).sum(axis=2)).predict_set(NEW[0], GRID)


def test_new_rows_need_a_known_group():
    predictor = cbma.from_loglik(TRAIN, EVIDENCE, groups=pd.Categorical(["a", "b"] * 20))
    with pytest.raises(ValueError, match="unseen group 'c' in row 3"):
        predictor.p_values(NEW, groups=list("abaca"))
    with pytest.raises(ValueError, match="built with groups"):
        predictor.p_values(NEW)


@pytest.mark.parametrize("evidence", [[0.2, 0.3, 0.5], [1e-40, 3e-42, 0]])
def test_evidences_that_look_like_probabilities(evidence):
    with pytest.warns(cbma.EvidenceWarning, match="model_probs"):
        cbma.from_loglik(TRAIN, evidence)


def test_each_warning_comes_once_and_points_at_the_caller():
    predictor = cbma.from_loglik([a[:30] for a in TRAIN], EVIDENCE, score="posterior")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        new = [a[:30, :, 15:] for a in NEW]
        predictor.individual_sets(new, GRID[15:], alpha=0.6, working_memory=1e-6)
    expected = [
        cbma.AlphaWarning,
        cbma.TruncatedSetWarning,
        cbma.LowESSWarning,
        cbma.EmptySetWarning,
    ]
    assert [warning.category for warning in caught] == expected
    assert {warning.filename for warning in caught} == {__file__}


def test_too_small_an_alpha_gives_the_whole_line():
    with pytest.warns(cbma.AlphaWarning, match="at least 99 training rows"):
        sets = PREDICTOR.predict_set(NEW, GRID, alpha=0.01)
    assert sets.mask.all()
    assert not sets.truncated.any()
    assert sets.intervals(0).tolist() == [[-np.inf, np.inf]]


def test_only_a_small_groups_rows_get_the_whole_line():
    predictor = cbma.from_loglik(TRAIN, EVIDENCE, groups=np.arange(40) < 4)
    with pytest.warns(cbma.AlphaWarning, match="2 of 5 sets .* there are 4"):
        sets = predictor.predict_set(NEW, GRID, groups=[True, False, False, True, False])
    np.testing.assert_array_equal(np.isinf(sets.size), [True, False, False, True, False])


def test_a_comparison_tables_weights_may_be_rounded():
    logliks = {name: np.random.default_rng(0).normal(size=(99, 9)) for name in "abcdef"}
    table = pd.DataFrame({"weight": 0.17}, index=[*"abcdef"])
    np.testing.assert_allclose(cbma.from_loglik(logliks, model_probs=table).model_probs, 1 / 6)
    with pytest.raises(ValueError, match="must sum to 1"):
        cbma.from_loglik(logliks, model_probs=table + 0.02)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("spelling", ["{}[{}]", "{}.{}"])
def test_a_samplers_whole_frame_gives_only_its_log_likelihoods(convert, spelling):
    rng = np.random.default_rng(0)
    loglik = cbma.Normal(rng.normal(0, 0.2, (500, 1)), 1).logpdf(rng.normal(size=20))

    def frame(name, divergent=0.0):
        others = {"lp__": loglik.sum(axis=1), "divergent__": divergent * (np.arange(500) < 3)}
        others |= {spelling.format("beta", j): loglik[:, j] for j in (1, 2)}
        return convert(others | {spelling.format(name, j + 1): loglik[:, j] for j in range(20)})

    expected = cbma.from_loglik([loglik]).left_out()["p_value"].tolist()
    for fit in (
        cbma.from_loglik([frame("log_lik")]),
        cbma.from_loglik([frame("ll")], var_name="ll"),
    ):
        assert fit.left_out()["p_value"].tolist() == expected
    for name, var_name in (("ll", None), ("log_lik", "misspelt")):
        with pytest.raises(ValueError, match=r"'beta'.*var_name="):
            cbma.from_loglik([frame(name)], var_name=var_name)
    with pytest.warns(cbma.EvidenceWarning, match="6 divergent") as caught:
        cbma.from_loglik([frame("log_lik", 1.0)] * 2, [-30, -30])
    assert len(caught) == 1
