import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import each_kind_of_predictor
from test_sets import sets_with

import cbma

PREDICTOR, NEW, _ = each_kind_of_predictor()["mixture"]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning", "ignore::cbma.EmptySetWarning")
def test_a_band_has_a_gap_where_a_set_splits_or_is_empty(ax):
    sets = sets_with([[0, 1, 0, 1, 0], [0] * 5, [0, 1, 1, 1, 0]], np.arange(5))
    assert cbma.plot.band(sets, [2, 1, 0], ax=ax) is ax
    boxes = [path.get_extents().extents.tolist() for path in ax.collections[0].get_paths()]
    assert boxes == [[1.5, 0.5, 2, 1.5], [1.5, 2.5, 2, 3.5], [0, 0.5, 0.5, 3.5]]


def test_the_p_value_curve_shows_each_model_and_alpha(ax):
    grid = np.linspace(8, 0.1, 50)
    cbma.plot.p_value_curve(PREDICTOR, NEW, grid, row=2, alpha=0.2, ax=ax)
    *models, average, level = ax.lines
    assert len(models) == 3
    np.testing.assert_array_equal(average.get_ydata(), PREDICTOR.p_values(NEW[2], grid[::-1])[0])
    assert level.get_ydata() == [0.2, 0.2]


def test_model_probabilities_sum_the_rest(ax):
    cbma.plot.model_probs(PREDICTOR, top=1, ax=ax)
    best = PREDICTOR.model_probs.max()
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [best, 1 - best])


def test_size_against_coverage(ax):
    sets = PREDICTOR.predict_set(NEW)
    with pytest.warns(cbma.AlphaWarning):
        everything = PREDICTOR.predict_set(NEW, alpha=0.001)
    cbma.plot.size_coverage({"CBMA": sets, "all": everything}, np.full(23, 2.0), alpha=0.1, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[sets.contains(2).mean(), sets.size.mean()]]
    assert "all (unbounded)" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_fan_spans_the_quantiles_and_an_infinite_one_leaves_the_axes():
    x = np.linspace(0, 1, 30)
    predictor = cbma.from_linear(x, x + np.sin(40 * x) / 5, score="tail")
    new = np.array([0.9, 0.1, 0.5])
    ax = cbma.plot.fan(predictor, new, new, alpha=[0.4, 0.01], ax=Figure().subplots())
    quantiles = predictor.predict_quantiles(np.sort(new), [0.2, 0.5, 0.8])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), quantiles[:, 1])
    outer, inner = (band.get_paths()[0].vertices[:, 1] for band in ax.collections)
    assert set(inner) == set(quantiles[:, ::2].ravel())
    assert (
        outer.min() < ax.get_ylim()[0] < inner.min() < inner.max() < ax.get_ylim()[1] < outer.max()
    )


def test_coverage_is_counted_in_bins_of_a_covariate_or_of_size():
    sets = PREDICTOR.predict_set(NEW[:20])
    x, inside = np.arange(20.0), sets.lower / 2 + sets.upper / 2
    y = np.where((x >= 10) & (x % 2 == 0), -1, inside)
    ax = cbma.plot.coverage_by(sets, y, x, bins=2, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata().astype(float), [[4.5, 1], [14.5, 0.5]])
    y = np.where(sets.size > np.median(sets.size), -1, inside)
    ax = cbma.plot.coverage_by({"one": sets}, y, bins=2, ax=Figure().subplots())
    assert list(ax.lines[0].get_ydata()) == [1, 0]


def test_dollar_signs_are_drawn_as_typed():
    rng, name = np.random.default_rng(0), "$a_$b"
    fit = cbma.from_data({name: ["$0_$25k", "$25k_$50k"] * 20}, rng.normal(size=40))
    for draw, text in (
        (lambda ax: cbma.plot.effect(fit, name, ax=ax), "$0_$25k"),
        (lambda ax: cbma.plot.importance(fit, ax=ax), name),
    ):
        ax = draw(Figure().subplots())
        ax.figure.draw_without_rendering()
        assert text in [own.get_text() for own in ax.get_xticklabels() + ax.get_yticklabels()]


def test_inclusion_shows_the_greatest_of_the_rest(ax):
    X = np.random.default_rng(0).normal(size=(40, 5))
    fit = cbma.from_linear(X[:, :4], 3 * X[:, 2] + X[:, 4])
    cbma.plot.inclusion(fit, top=1, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x2", "3 more, at most"]
    assert [bar.get_width() for bar in ax.patches] == sorted(fit.inclusion_probs)[:1:-1]


def test_a_plot_names_the_kind_of_predictor_that_it_needs(ax):
    x = np.arange(20.0)
    with pytest.raises(TypeError, match="importance needs a DataPredictor, from from_data"):
        cbma.plot.importance(cbma.from_linear(x, np.sin(x)), ax=ax)
    with pytest.raises(TypeError, match="inclusion needs a LinearPredictor"):
        cbma.plot.inclusion(cbma.from_data(x, np.sin(x)), ax=ax)
    with pytest.raises(TypeError, match="band needs a PredictionSets"):
        cbma.plot.band(cbma.from_linear(x, np.sin(x)), x, ax=ax)
