"""The rank kernel against the oracles, on every instruction set."""

import tracemalloc

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import each_instruction_set, regression
from scipy import stats

import cbma

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbma.CBMAWarning"),
    pytest.mark.usefixtures("never_widened"),
]


def draws_contiguous(array):
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(array, 0, -1)), -1, 0)


def check(train, new, evidence=None, log_weights=None, alphas=(0.1, 0.45), expected=None):
    """p-values and masks agree with the oracle, through the sweep and the column reader alike."""
    n, grid = train[0].shape[1], np.arange(new[0].shape[2])
    mixed = [draws_contiguous(new[0]), *new[1:]]
    for score in ("loo", "posterior"):
        ranks = expected if score == "posterior" else None
        if ranks is None:
            ranks = oracles.log_ranks(train, new, evidence, log_weights, score)
        for _ in each_instruction_set():
            predictor = cbma.from_loglik(train, evidence, log_weights=log_weights, score=score)
            for layout in (new, [draws_contiguous(array) for array in new], mixed):
                np.testing.assert_array_equal(predictor.p_values(layout), ranks / (n + 1), score)
                for alpha in alphas:
                    mask = predictor.predict_set(layout, grid, alpha=alpha).mask
                    np.testing.assert_array_equal(mask, oracles.accepted(ranks, n, alpha), score)
    return ranks


@pytest.mark.parametrize("n", [8, 40, 300])
def test_ranks_equal_the_papers_equations(n):
    problem = regression(n, n=n)
    expected = oracles.paper_ranks(problem.train, problem.new, problem.evidence)
    assert len(np.unique(expected)) > 5
    check(problem.train, problem.new, problem.evidence, expected=expected)
    np.testing.assert_array_equal(
        oracles.log_ranks(problem.train, problem.new, problem.evidence), expected
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_log_likelihoods_are_read_in_place(dtype):
    problem = regression(1, m=200, points=100, draws=(1000,))
    predictor, [new] = cbma.from_loglik(problem.train, score="posterior"), problem.new
    new = new.astype(dtype)
    tracemalloc.start()
    predictor.p_values(new, n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < peak < new.nbytes / 10


def test_float32_has_the_oracles_ranks():
    problem = regression(1)
    train, new = ([a.astype(np.float32) for a in arrays] for arrays in (problem.train, problem.new))
    check(train, new, problem.evidence)


@pytest.mark.parametrize("shift", [-5000, 5000])
def test_a_constant_added_to_every_loglik_changes_nothing(shift):
    problem = regression(2)
    expected = oracles.paper_ranks(problem.train, problem.new, problem.evidence)
    train, new = ([a + shift for a in arrays] for arrays in (problem.train, problem.new))
    check(train, new, problem.evidence, expected=expected)


def test_evidences_thousands_apart():
    problem = regression(3)
    problem.grid = np.linspace(-90, 90, 61)
    check(problem.train, problem.new, np.array([-9000.0, -1000.0, -1400.0]))


def test_a_model_of_negligible_probability_still_rules_where_only_it_has_mass():
    problem = regression(4, draws=(200, 200))
    problem.fits[1].beta[:, 0] += 300
    problem.grid = np.r_[-5:5:10j, 5:295:10j, 295:305:20j]
    expected = check(problem.train, problem.new, np.array([0.0, -2000.0]))
    assert expected[:, 20:].max() == 41


@pytest.mark.parametrize("inflate", [5, 40, 400])
def test_diffuse_posteriors(inflate):
    problem = regression(5, n=60, inflate=inflate, points=61)
    check(problem.train, problem.new, problem.evidence)


def test_heavy_tails():
    problem = regression(6, n=80, noise_df=1)
    problem.grid = np.sinh(np.linspace(-8, 8, 41))
    check(problem.train, problem.new, problem.evidence)


def test_outliers_whose_likelihood_underflows_are_still_ranked():
    problem = regression(7)
    problem.y[:4] = [45, 60, -300, 2000]
    problem.grid = np.array([0, 30, 40, 50, 55, 70, 200, 400, 1500, 3000, 1e6])
    expected = check(problem.train, problem.new, problem.evidence)
    assert set(range(1, 6)) <= set(expected.ravel())


def test_products_that_underflow_are_taken_in_logs():
    train = [np.array([[-760.0, -900.0, 0.0], [0.0, 0.0, 0.0]])]
    new = [np.array([-800.0, -5000.0]).reshape(2, 1, 1)]
    assert check(train, new).item() == 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shift", [0, 5000])
def test_every_tie_counts_for_an_intercept_only_bernoulli(dtype, shift):
    p = np.random.default_rng(8).beta(15, 27, (1001, 1))
    y = np.arange(40) < 14
    train = [(stats.bernoulli.logpmf(y, p) + shift).astype(dtype)]
    new = [(stats.bernoulli.logpmf([0, 1], np.tile(p, 30)[..., None]) + shift).astype(dtype)]
    check(train, new, expected=np.tile([41, 15], (30, 1)))


def test_a_new_row_ties_with_its_duplicates():
    problem = regression(9, n=30)
    train = [np.repeat(array, 3, axis=1) for array in problem.train]
    new = [array[:, :, None] for array in problem.train]
    assert np.all(check(train, new, problem.evidence) % 3 == 1)


def test_ties_survive_a_different_order_of_arithmetic():
    problem = regression(10, draws=(300,))
    rounded = np.log(np.exp(problem.train[0] / 3) ** 3)
    exact = oracles.paper_ranks(problem.train, [problem.train[0][:, :, None]])
    check(problem.train, [rounded[:, :, None]], expected=exact)


def test_minus_infinity():
    problem, rng = regression(11), np.random.default_rng(11)
    train, new = problem.train, problem.new
    for array in (*train, *new):
        array[rng.random(array.shape) < 0.3] = -np.inf
        array[:, 0] = -np.inf
    new[0][:, 1], new[1][:200, 2] = -np.inf, -np.inf
    assert np.all(check(train, new, problem.evidence)[0] == 1)


@pytest.mark.parametrize("size", [1e9, 1e18, 1e200, 1.7e308])
def test_enormous_negative_values(size):
    problem = regression(12)
    new = problem.new
    new[0][:, :, ::2], new[1][:50] = -size, -size
    new[2][:, 0] = new[1][:, 0] = -size
    with np.errstate(over="ignore"):
        check(problem.train, new, problem.evidence)


@pytest.mark.parametrize(("draws", "n"), [(1, 1), (1, 9), (2, 2), (15, 3), (17, 1), (512, 20)])
def test_tiny_sizes(draws, n):
    rng = np.random.default_rng([draws, n])
    check([rng.normal(size=(draws, n))], [rng.normal(size=(draws, 3, 7))])


def test_input_that_no_bound_can_decide():
    rng = np.random.default_rng(13)
    train = [rng.normal(size=(draws, 101)) for draws in (700, 90)]
    new = [rng.normal(size=(draws, 7, 23)) - 1 for draws in (700, 90)]
    assert np.ptp(check(train, new, np.array([-3.0, -2.0]))) > 50


@pytest.mark.parametrize(("draws", "n", "columns"), [(40, 2100, 25), (1100, 33, 201), (9, 24, 97)])
def test_a_blocked_product_with_partial_blocks_of_rows_draws_and_columns(draws, n, columns):
    rng = np.random.default_rng([draws, n])
    train = [rng.normal(size=(draws, n)) for _ in range(2)]
    new = [rng.normal(size=(draws, 1, columns)) - 1 for _ in range(2)]
    for old, candidates in zip(train, new, strict=True):
        old[:, -5:] = candidates[:, 0, :5]
    assert np.ptp(check(train, new, np.array([-3.0, -2.0]))) > n / 2


def test_undecided_columns_of_alternating_groups():
    rng = np.random.default_rng(19)
    train, new = rng.normal(size=(300, 120)), rng.normal(size=(300, 6, 20)) - 1
    groups, new_groups = np.arange(120) % 2, np.arange(6) % 2
    for _ in each_instruction_set():
        p = cbma.from_loglik(train, groups=groups, score="posterior").p_values(
            new, groups=new_groups
        )
        for group in (0, 1):
            ranks = oracles.paper_ranks([train[:, group::2]], [new[:, group::2]])
            np.testing.assert_array_equal(p[group::2], ranks / 61)


@pytest.mark.parametrize("late", [20, 250, 256, 590])
def test_a_late_draw_that_outweighs_all_before_it(late):
    problem = regression(20, draws=(600,))
    new = problem.new
    new[0][:late, :, ::3] -= 22
    check(problem.train, new)


@pytest.mark.parametrize("spread", [0.5, 30, 2000])
def test_weighted_draws(spread):
    problem, rng = regression(14), np.random.default_rng(14)
    log_weights = [spread * rng.normal(size=400) + 700, None, spread * rng.normal(size=257)]
    log_weights[0][::7] = -np.inf
    check(problem.train, problem.new, problem.evidence, log_weights)


def test_whole_number_weights_equal_repeated_draws():
    problem = regression(15, draws=(200,))
    counts = np.random.default_rng(15).integers(1, 5, 200)
    repeated = ([np.repeat(arrays[0], counts, axis=0)] for arrays in (problem.train, problem.new))
    check(
        problem.train, problem.new, None, [np.log(counts)], expected=oracles.paper_ranks(*repeated)
    )


@pytest.mark.parametrize(
    ("n", "alpha", "least_rank"),
    [(99, 0.29, 30), (99, 0.57, 58), (9, 1 - 0.9, 2), (9, np.float32(0.7), 8), (19, 0.1, 3)],
)
def test_alpha_at_a_rank_boundary(n, alpha, least_rank):
    predictor = cbma.from_loglik(np.arange(n, dtype=float)[None], score="posterior")
    new = (np.arange(n + 1) - 0.5).reshape(1, 1, -1)
    mask = predictor.predict_set(new, np.arange(n + 1), alpha=alpha).mask
    np.testing.assert_array_equal(mask[0], np.arange(1, n + 2) >= least_rank)


def test_groups_rank_within_the_group():
    problem, rng = regression(16, n=70, m=9, inflate=4), np.random.default_rng(16)
    groups, new_groups = rng.choice(list("abc"), 70), np.array(list("cabbcaacb"))
    predictor = cbma.from_loglik(problem.train, problem.evidence, groups=groups, score="posterior")
    p = predictor.p_values(problem.new, groups=new_groups)
    mask = predictor.predict_set(problem.new, problem.grid, alpha=0.2, groups=new_groups).mask
    for group in "abc":
        old, new = groups == group, new_groups == group
        ranks = oracles.paper_ranks(
            [a[:, old] for a in problem.train], [a[:, new] for a in problem.new], problem.evidence
        )
        np.testing.assert_array_equal(p[new], ranks / (old.sum() + 1))
        np.testing.assert_array_equal(mask[new], oracles.accepted(ranks, int(old.sum()), 0.2))


def test_individual_sets_are_each_models_own():
    problem = regression(17)
    names = ["small", "middle", "large"]
    predictor = cbma.from_loglik(
        dict(zip(names, problem.train, strict=True)), problem.evidence, score="posterior"
    )
    sets = predictor.individual_sets(problem.new, problem.grid, alpha=0.2)
    assert list(sets) == names
    for k, name in enumerate(names):
        ranks = oracles.paper_ranks([problem.train[k]], [problem.new[k]])
        np.testing.assert_array_equal(sets[name].mask, oracles.accepted(ranks, 40, 0.2))
        np.testing.assert_array_equal(predictor.p_values(problem.new, model=name), ranks / 41)
        np.testing.assert_array_equal(predictor.p_values(problem.new, model=k), ranks / 41)


@pytest.mark.usefixtures("instruction_set")
def test_effective_sample_sizes():
    problem, rng = regression(18), np.random.default_rng(18)
    weights = [rng.dirichlet(np.ones(len(array))) for array in problem.train]
    weights[1][:] = 1 / len(weights[1])
    logs = [np.log(v) for v in weights]
    predictor = cbma.from_loglik(
        problem.train, problem.evidence, log_weights=logs, score="posterior"
    )
    expected = oracles.ess(problem.new, predictor.model_probs, weights)
    for new in (problem.new, [draws_contiguous(array) for array in problem.new]):
        np.testing.assert_allclose(predictor.ess(new), expected, rtol=2e-5)
    sets = predictor.predict_set(problem.new, problem.grid)
    edges = [
        row[np.flatnonzero(mask)[[0, -1]]] for row, mask in zip(expected, sets.mask, strict=True)
    ]
    np.testing.assert_allclose(sets.ess, np.min(edges, axis=1), rtol=2e-5)


@given(
    seed=st.integers(0, 2**32),
    draws=st.lists(st.integers(1, 70), min_size=1, max_size=3),
    n=st.integers(1, 40),
    noise=st.sampled_from([0, 1e-9, 1e-5, 1e-2, 1, 30, 600]),
    row_spread=st.sampled_from([0, 1e-4, 1, 500]),
    impossible=st.sampled_from([0, 0, 0.1, 0.9]),
    weighted=st.booleans(),
    dtype=st.sampled_from([np.float64, np.float32]),
)
def test_any_input_gives_the_oracles_ranks(
    seed, draws, n, noise, row_spread, impossible, weighted, dtype
):
    rng = np.random.default_rng(seed)
    levels = row_spread * rng.normal(size=n + 18)
    tables = []
    for count in draws:
        structure = rng.normal(size=(count, 2)) @ rng.normal(size=(2, n + 18))
        table = levels + noise * (structure + 0.1 * rng.normal(size=structure.shape))
        table[rng.random(table.shape) < impossible] = -np.inf
        table[:, -1] = table[:, 0]
        tables.append(table.astype(dtype))
    check(
        [table[:, :n] for table in tables],
        [np.ascontiguousarray(table[:, n:]).reshape(-1, 2, 9) for table in tables],
        rng.normal(size=len(draws)) * (1 + noise) - 10,
        [(1 + noise) * rng.normal(size=count) for count in draws] if weighted else None,
    )
