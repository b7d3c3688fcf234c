"""Exact ranks and sets of the linear models, against a brute-force refit."""

import linear_oracle
import numpy as np
import pytest
import statsmodels.api as sm
from cbma._exact_engine.layout import TAIL_COEFFICIENTS
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_sets, check_sets, each_instruction_set
from scipy import stats

import cbma
from cbma import Linear
from cbma._conjugate.packing import tail_terms

PRIORS = [cbma.GPrior(), cbma.GPrior(3.5), cbma.NormalInverseGamma(2.0, 1.5, 0.7)]
pytestmark = pytest.mark.filterwarnings(
    "ignore::cbma.AlphaWarning", "ignore::cbma.WideSetWarning", "ignore::cbma.EmptySetWarning"
)
SCORES = ["posterior", "loo", "tail"]


def noise_variance(X):
    return 0.3 + X[:, 0] ** 2


def positive_data(seed, n=25, m=3, d=3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + m, d))
    y = np.exp(1 + 0.4 * X[:, 0] + 0.3 * rng.normal(size=n + m))
    X[-1] *= 4
    return X[:n], y[:n], X[n:]


def check(X, y, X_new, models, prior, prior_probs=None, scores=SCORES):
    """Every score and side, on every instruction set. Returns the first score's predictor."""
    spread = y.std()
    grid = np.r_[y.mean() + spread * np.linspace(-4.1, 6, 8), y[0], 0.01 * spread, 0, 90 * spread]
    fine = y.mean() + spread * np.sinh(np.linspace(-9, 9, 600))
    for score in scores[::-1]:
        options = {"prior": prior, "prior_probs": prior_probs, "score": score}
        sides = ("both", "upper", "lower") if score == "tail" else ("both",)
        ranks = {
            s: linear_oracle.ranks(X, y, X_new, grid, models, **options, side=s) for s in sides
        }
        for _ in each_instruction_set():
            predictor = cbma.from_linear(X, y, models, **options)
            for side, expected in ranks.items():
                p_values = predictor.p_values(X_new, grid, side=side)
                np.testing.assert_array_equal(p_values, expected / (len(y) + 1), f"{score} {side}")
                check_sets(predictor, X_new, fine, scale=spread, side=side)
    evidence = [linear_oracle.refit(X, y, model, prior)[0] for model in models]
    np.testing.assert_allclose(predictor.log_evidence, evidence, rtol=1e-7)
    return predictor


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize(
    "models",
    [
        [Linear([0, 1])],
        [Linear([])],
        [Linear([0, 2], intercept=False)],
        [Linear([], intercept=False)],
        [Linear([0], variance=noise_variance)],
        [Linear([0], "log")],
        [Linear([0, 1], "sqrt", noise_variance)],
        [Linear([0], -1.3)],
        [Linear([0], 2.0)],
        [Linear([]), Linear([0]), Linear([1, 2]), Linear([0, 1, 2])],
        [
            Linear([0], t, v)
            for t in (None, "log", "sqrt", -0.5, 1.5)
            for v in (None, noise_variance)
        ],
    ],
)
def test_ranks_equal_a_refit(models, prior):
    check(*positive_data(0), models, prior, np.arange(1.0, len(models) + 1))


def awkward_designs():
    X, y, X_new = positive_data(1, n=20)
    both = np.vstack([X, X_new])
    dummy = np.r_[np.zeros(20), 1, 0, 1]
    wide = np.random.default_rng(1).normal(size=(23, 30))
    wide[-2] = wide[:20].mean(axis=0)
    designs = {
        "duplicate column": both[:, [0, 1, 0]],
        "constant column": np.column_stack([both, np.full(23, 0.1)]),
        "column of ones": sm.add_constant(both),
        "collinear": np.column_stack([both + 50, both @ [0.1, 0.7, -0.3] + 3]),
        "collinear in training only": np.column_stack([both, both[:, 0] + dummy]),
        "more columns than rows": wide,
        "dummy that is new": np.column_stack([both, dummy]),
        "dummy seen once": np.column_stack([both, dummy + (np.arange(23) == 4)]),
        "duplicate rows": np.vstack([X[:10], X[:10], X[:3]]),
    }
    return {name: (design[:20], y, design[20:]) for name, design in designs.items()}


@pytest.mark.parametrize("prior", PRIORS[::2], ids=repr)
@pytest.mark.parametrize("name", awkward_designs())
def test_awkward_designs(name, prior):
    X, y, X_new = awkward_designs()[name]
    if name == "duplicate rows":
        y = np.tile(y[:10], 2)
    full = Linear(range(X.shape[1]))
    check(X, y, X_new, [full], prior)
    check(X, y, X_new, [full, Linear([0]), Linear([X.shape[1] - 1])], prior)


def test_longley():
    data = sm.datasets.longley.load_pandas()
    X, y = data.exog.to_numpy(), data.endog.to_numpy()
    check(X[:14], y[:14], X[14:], [Linear(range(k)) for k in (2, 5, 6)], cbma.GPrior())


def test_eleven_hermite_terms_at_thirty_rows():
    rng = np.random.default_rng(2)
    x = rng.exponential(size=33)
    y = 1 / (1 + np.exp(-x)) + (0.01 + x) * rng.normal(size=33)
    centred = x - x.mean()
    X = centred[:, None] ** np.arange(11) * np.exp(-(centred**2) / (2 * x.var()))[:, None]
    check(X[:30], y[:30], X[30:], [Linear(range(k + 1)) for k in range(11)], cbma.GPrior())
    check(X[:30], y[:30], X[30:], [Linear(range(11))], cbma.GPrior())


def test_a_perfect_fit_has_the_priors_own_spread():
    X, _, X_new = positive_data(3)
    predictor = check(X, 2 + X[:, 0], X_new, [Linear([0])], cbma.GPrior())
    assert predictor.predict_set(X_new[:2]).contains(2 + X_new[:2, 0]).all()


def test_a_constant_y_works_under_a_proper_prior():
    X, _, X_new = positive_data(4)
    y, models, grid = np.full(25, 3.0), [Linear([]), Linear([0, 1])], np.linspace(2.8, 3.2, 9)
    predictor = cbma.from_linear(X, y, models, prior=PRIORS[2], score="posterior")
    expected = linear_oracle.ranks(X, y, X_new, grid, models, PRIORS[2])
    np.testing.assert_array_equal(predictor.p_values(X_new, grid), expected / 26)
    check_sets(predictor, X_new, np.linspace(2, 4, 2000))


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("transforms", [None, [None, "log", -2]])
def test_rescaling_rescales_the_default_sets(transforms, score):
    X, y, X_new = positive_data(5)
    units, origin = np.array([1e-8, 1e8, -3.0]), np.array([0, 5e8, 1e5])
    plain = cbma.from_linear(X, y, transforms=transforms, score=score)
    for factor in (1e-9, 7e11):
        scaled = cbma.from_linear(
            X * units + origin, factor * y, transforms=transforms, score=score
        )
        np.testing.assert_allclose(scaled.model_probs, plain.model_probs, rtol=1e-7)
        left, right = scaled.predict_set(X_new * units + origin), plain.predict_set(X_new)
        for j in range(3):
            np.testing.assert_allclose(left.intervals(j) / factor, right.intervals(j), atol=1e-7)


def test_a_far_offset_in_y_only_moves_the_sets():
    X, y, X_new = positive_data(6)
    far, near = (cbma.from_linear(X, y + shift).predict_set(X_new) for shift in (1e8, 0))
    np.testing.assert_allclose(far.lower - 1e8, near.lower, atol=1e-6)


@pytest.mark.parametrize("prior", PRIORS[::2], ids=repr)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"models": [[0, 1]]},
        {"transforms": [None, "log"]},
        {"models": [[0], Linear([0], "sqrt", noise_variance)]},
    ],
)
@pytest.mark.parametrize(
    ("score", "side"),
    [*((score, "both") for score in SCORES), ("tail", "upper"), ("tail", "lower")],
)
def test_leaving_each_row_out_covers_exactly_the_share_in_theory(options, prior, score, side):
    X, y, _ = positive_data(7, n=23)
    # One row lies below the floor.
    y[5] = y.min() / 40
    ranks, covered = [], 0
    for i in range(23):
        rest = np.arange(23) != i
        predictor = cbma.from_linear(X[rest], y[rest], prior=prior, score=score, **options)
        ranks.append(round(23 * predictor.p_values(X[i], y[i], side=side).item()))
        covered += predictor.predict_set(X[i], alpha=0.2, side=side).contains(y[i]).item()
    assert sorted(ranks) == list(range(1, 24))
    assert covered == 23 - 4


@pytest.mark.parametrize("score", SCORES[:2])
def test_the_closed_form_equals_the_search(score):
    X, y, X_new = positive_data(8, n=200, m=50)
    single, doubled = (
        cbma.from_linear(X, y, [[0, 1]] * k, score=score).predict_set(X_new) for k in (1, 2)
    )
    assert_same_sets(single, doubled, atol=1e-8)


def test_a_model_of_the_average_equals_that_model_alone():
    X, y, X_new = positive_data(9)
    models = {
        "plain": [0],
        "log": Linear([0, 1], "log"),
        "weighted": Linear([2], None, noise_variance),
    }
    for name, sets in cbma.from_linear(X, y, models).individual_sets(X_new).items():
        alone = cbma.from_linear(X, y, [models[name]]).predict_set(X_new, bounds=(0, None))
        assert_same_sets(sets, alone, atol=1e-8)


def test_models_that_disagree_give_separate_pieces():
    rng = np.random.default_rng(10)
    x = rng.normal(size=40)
    X = np.column_stack([x, x + 0.01 * rng.normal(size=40)])
    predictor = check(
        X,
        x + 0.1 * rng.normal(size=40),
        np.array([[2.0, -2]]),
        [Linear([0]), Linear([1])],
        cbma.GPrior(1e4),
    )
    sets = predictor.predict_set([2, -2])
    assert sets.n_pieces.item() == 2
    assert not sets.contains(0).item()


@pytest.mark.parametrize("copies", [1, 2])
def test_high_leverage_gives_an_unbounded_set(copies):
    X, y, _ = positive_data(11, n=12)
    predictor = cbma.from_linear(X, y, [[0]] * copies, prior=cbma.GPrior(1e8), score="posterior")
    sets = predictor.predict_set([300, 0, 0])
    assert (sets.lower.item(), sets.upper.item(), sets.size.item()) == (-np.inf, np.inf, np.inf)
    assert predictor.p_values([300, 0, 0], [-1e12, 1e12]).min() > 0.1


@pytest.mark.parametrize("copies", [1, 2])
def test_a_very_noisy_row_gets_an_empty_set(copies):
    X, y, _ = positive_data(12, n=60)
    predictor = cbma.from_linear(X, y, [Linear([1], variance=noise_variance)] * copies)
    sets = predictor.predict_set([500, 0, 0], alpha=0.3)
    assert sets.intervals(0).shape == (0, 2)
    assert np.isnan(sets.lower).all()
    assert sets.size.item() == 0


def test_outliers_are_ranked_where_their_densities_underflow():
    rng = np.random.default_rng(13)
    y = rng.normal(size=6000)
    y[0] = 1e4
    p = cbma.from_linear(np.zeros((6000, 1)), y, [[], [0]]).p_values([0], [9e3, 1.1e4])
    np.testing.assert_array_equal(p, [[2 / 6001, 1 / 6001]])


def test_skipping_light_models_changes_no_rank():
    X, y, X_new = positive_data(14, n=40, m=2, d=5)
    y = y + 30 * X[:, 1]
    models = [Linear([j for j in range(5) if subset >> j & 1]) for subset in range(32)]
    assert check(X, y, X_new, models, cbma.GPrior(), scores=SCORES[:2]).model_probs.min() < 1e-25


@pytest.mark.parametrize("transform", [None, "sqrt"])
def test_a_light_model_after_many_heavy_ones_has_its_own_piece(transform):
    rng = np.random.default_rng(15)
    x = rng.normal(size=40)
    y, X = 20 + 3 * x + rng.normal(size=40), np.column_stack([x, x, rng.normal(size=(40, 32))])
    X_new = np.zeros((1, 34))
    X_new[0, :2] = -3, 4
    models = [Linear([0, j]) for j in range(2, 34)] + [Linear([1], transform)]
    priors = np.r_[np.ones(32), 1e-9]
    predictor = check(X, y, X_new, models, cbma.GPrior(1e4), priors, scores=SCORES[:1])
    assert predictor.model_probs[-1] < 1e-6
    assert predictor.predict_set(X_new).n_pieces.tolist() == [2]


@pytest.mark.parametrize("zeros", [1, 2, 9])
@pytest.mark.parametrize("transforms", [["sqrt"], [None, "sqrt", 0.2]], ids=len)
def test_a_positive_power_takes_zeros(zeros, transforms):
    X, y, X_new = positive_data(15, n=20)
    y[np.argsort(y)[:zeros]] = 0
    y[y == y[y > 0].min()] /= 30
    models = [Linear([0], transform) for transform in transforms]
    check(X, y, X_new, models, cbma.GPrior())
    least = np.sort(y[y > 0])[:2]
    near_floor = np.r_[0, np.geomspace(least[0] / 1e3, 2 * least[1], 12)]
    for score in SCORES:
        predictor = cbma.from_linear(X, y, models, score=score)
        expected = linear_oracle.ranks(X, y, X_new, near_floor, models, cbma.GPrior(), None, score)
        np.testing.assert_array_equal(predictor.p_values(X_new, near_floor), expected / 21)
        check_sets(predictor, X_new, np.r_[0, np.geomspace(1e-4, 3, 900)])


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("models", [[[0, 1]], [[0], Linear([0, 1], "log")]], ids=len)
def test_groups_rank_among_their_own_rows(score, models):
    X, y, X_new = positive_data(16, n=37)
    groups, new_groups = np.array(list("abb"))[np.arange(37) % 3], np.array(list("bab"))
    models, grid = [m if isinstance(m, Linear) else Linear(m) for m in models], np.linspace(1, 7, 9)
    predictor = cbma.from_linear(X, y, models, score=score, groups=groups)
    expected = linear_oracle.ranks(
        X, y, X_new, grid, models, cbma.GPrior(), None, score, groups=(groups, new_groups)
    )
    p_values = predictor.p_values(X_new, grid, groups=new_groups)
    np.testing.assert_array_equal(p_values, expected / np.array([[25], [14], [25]]))
    check_sets(predictor, X_new, np.linspace(-9, 30, 1500), groups=new_groups)


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("transforms", [None, [None, "log"], ["sqrt", -1]], ids=str)
@pytest.mark.parametrize("offset", [0, 1e7, 1.7e9, 1.7e12])
def test_ties_survive_any_offset(offset, transforms, score):
    rng = np.random.default_rng(0)
    X, y = rng.integers(2, size=(40, 1)), offset + 1 + rng.binomial(2, 0.3, 40)
    covered = 0
    for i in range(40):
        rest = np.arange(40) != i
        predictor = cbma.from_linear(X[rest], y[rest], transforms=transforms, score=score)
        inside = predictor.predict_set(X[[i]]).contains(y[i]).item()
        assert inside == (predictor.p_values(X[[i]], y[i]).item() > 0.1)
        covered += inside
    assert covered >= 36


@pytest.mark.parametrize("df", [1, 2.5, 9, 199, 1e5])
def test_the_student_tail_polynomial(df):
    t = np.r_[0, np.geomspace(1e-3, 30, 200)]
    x, (scale, slope, *terms) = t / np.sqrt(df + t * t), tail_terms(df / 2)
    long, error, short = terms[:TAIL_COEFFICIENTS], *np.split(terms[TAIL_COEFFICIENTS:], [1])
    v, decay = 1 / (1 + scale * x), np.exp(-df / 2 * np.log1p(t * t / df))
    for series, rtol in ((long, 1e-10), (short, error.item() + 1e-10)):
        tail = v * np.polyval(series[::-1], (v - 1) * slope + 1) * decay
        np.testing.assert_allclose(tail, stats.t.sf(t, df), rtol=rtol)


@given(
    seed=st.integers(0, 2**32),
    n=st.integers(4, 60),
    prior=st.sampled_from([*PRIORS, cbma.GPrior(1e5)]),
    score=st.sampled_from(SCORES),
    side=st.sampled_from(["both", "upper", "lower"]),
    kinds=st.lists(
        st.tuples(st.sampled_from([None, None, "log", "sqrt", -1.0]), st.booleans()),
        min_size=1,
        max_size=4,
    ),
)
def test_any_search_agrees_with_the_ranks(seed, n, prior, score, side, kinds):
    side = side if score == "tail" else "both"
    X, y, X_new = positive_data(seed, n=n)
    rng = np.random.default_rng(seed)
    models = [
        Linear(np.flatnonzero(rng.random(3) < 0.6), transform, noise_variance if weighted else None)
        for transform, weighted in kinds
    ]
    predictor = cbma.from_linear(X, y, models, prior=prior, score=score)
    check_sets(predictor, X_new, 3 + np.sinh(np.linspace(-8, 8, 1500)), side=side)
    grid = rng.normal(3, 2, 3)
    expected = linear_oracle.ranks(X, y, X_new[1:], grid, models, prior, None, score, side)
    np.testing.assert_array_equal(
        predictor.p_values(X_new[1:], grid, side=side), expected / (n + 1)
    )


@pytest.mark.parametrize("score", SCORES[:2])
def test_a_piece_around_the_floor_is_found_however_narrow(score):
    """A Jacobian peaks there with a corner, so a row can start and stop counting at once."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(340, 1))
    y = np.maximum(1 + 0.5 * X[:300, 0] + rng.normal(size=300), 0.2) ** 2
    predictor = cbma.from_linear(X[:300], y, [Linear([0], 0.5), Linear([], 0.5)], score=score)
    for row in X[300:, None]:
        rank = round(301 * predictor.p_values(row, [y.min() / 4]).item())
        assert predictor.predict_set(row, alpha=(rank - 0.5) / 301).contains(y.min() / 4)


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("transforms", [None, [None, "log"]], ids=str)
def test_far_out_rows_of_a_long_table(score, transforms):
    """Their searches run long and start again, over a tree whose rows may be sorted in bands."""
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, (1504, 6))
    y = np.exp(0.2 * X[:1500, 0].clip(-5, 5) + 0.3 * rng.normal(size=1500))
    models = [[0], [0, 1], range(6), [0, 2, 3]]
    predictor = cbma.from_linear(X[:1500], y, models, transforms=transforms, score=score)
    new = X[1500:] * [[1], [30], [300], [3000]]
    check_sets(predictor, new, np.sinh(np.linspace(-9, 9, 300)), alphas=[0.1])
