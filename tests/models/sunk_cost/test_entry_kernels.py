"""ExportEntry's solution and likelihood against the plain reference, and its scores."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmext.models.sunk_cost.entry.bellman import LOG_GAINS, after_sunk_cost
from firmext.models.sunk_cost.entry.likelihood import EntryLikelihood
from tests.models.sunk_cost import entry_reference as reference
from tests.models.sunk_cost.entry_reference import ECONOMY, TRUTH, model_of

RATES = -4.75 + np.array([0.1, -0.05, 0.0, 0.12, -0.1, 0.03])


@pytest.fixture(scope="module")
def frame():
    """Short and broken histories, of two sizes."""
    plants = (
        ECONOMY.replace(sizes=(-1.2, 1.3), sunk_cost=200)
        .simulate(plants=40, years=6, exchange_rate=RATES)
        .frame
    )
    return plants.assign(large=plants["year"] % 2).sample(frac=0.9, random_state=0).sort_index()


@pytest.fixture(scope="module")
def plain():
    return {size: reference.Plant(TRUTH, size) for size in (-1.2, 1.3)}


def likelihood_of(frame, **columns):
    model = model_of(frame, **columns)
    problem = model._prepare(model._panel, model._checked_options({"laws": ECONOMY.laws}))
    values = np.array([TRUTH.get(name, 0.2) for name in problem.parameters.names])
    weights = np.ones(problem.sample.n_plants)
    return EntryLikelihood(problem, weights).refined(values), values


def test_the_integral_over_the_sunk_cost():
    gains = np.exp(LOG_GAINS)
    once = after_sunk_cost(np.ones((1, gains.size)))
    np.testing.assert_allclose(once[0, 400:], -np.expm1(-gains[400:]), rtol=1e-4)
    np.testing.assert_allclose(
        after_sunk_cost(once)[0], 1 - (1 + gains) * np.exp(-gains), atol=1e-4
    )


def test_the_solution_matches_value_iteration(isa, plain):
    x = np.linspace(-5, 7, 13)
    table = ECONOMY.solve().at(x, size=1.3, exchange_rate=-4.65)
    expected = plain[1.3].probabilities(x, -4.65)
    np.testing.assert_allclose(table[["entry", "second_year", "stay"]].T, expected, atol=5e-4)


def test_the_filter_matches_a_dense_one(isa, frame, plain):
    likelihood, values = likelihood_of(frame[frame["plant"] < 20])
    observed, size = likelihood.problem.observed, likelihood.problem.size
    profits, rates = (
        np.nan_to_num(np.exp(observed.log_profit)),
        observed.exchange_rate[observed.period],
    )
    dense = [plain[size[a]].loglik(profits[a:b], rates[a:b]) for a, b in observed.bounds]
    np.testing.assert_allclose(
        likelihood.contributions(values)[0], observed.by_plant(np.array(dense)), atol=4e-3
    )


@pytest.mark.parametrize("columns", [{"controls": "large"}, {"exchange_rate": None, "size": None}])
def test_the_scores_are_exact(isa, frame, columns):
    likelihood, values = likelihood_of(frame, **columns)
    scores = likelihood.contributions(values)[1]
    for name, exact, move in zip(
        likelihood.parameters.names, scores.T, np.diag(1e-5 * values), strict=True
    ):
        up, down = (likelihood.contributions(values + each)[0] for each in (move, -move))
        slack = 1e-4 * np.abs(exact).max()
        np.testing.assert_allclose(exact, (up - down) / (2 * move.sum()), atol=slack, err_msg=name)


def test_threads_change_no_bit(monkeypatch):
    frame, answers = ECONOMY.simulate(plants=700, years=6, exchange_rate=RATES).frame, []
    for threads in "13":
        monkeypatch.setenv("FIRMEXT_THREADS", threads)
        likelihood, values = likelihood_of(frame)
        answers.append(np.column_stack(likelihood.contributions(values)))
    np.testing.assert_array_equal(*answers)


@given(
    persistence=st.floats(-0.5, 0.99),
    sunk_cost=st.floats(1, 1e6),
    fixed_cost_sd=st.floats(0.2, 6),
    second_year_factor=st.floats(1, 100),
    unit=st.floats(1e-6, 1e9),
)
@settings(max_examples=15, deadline=None)
def test_staying_is_likelier_than_entering_in_any_money(unit, **values):
    economy, x = ECONOMY.replace(sizes=(0.0,), **values), np.linspace(-2, 2, 5)
    other = economy.replace(
        profit_level=economy.profit_level + np.log(unit),
        sunk_cost=unit * economy.sunk_cost,
        fixed_cost=unit * economy.fixed_cost,
    )
    solution = economy.solve()
    table = solution.at(x)[["entry", "second_year", "stay"]]
    assert solution.converged
    assert (table.max(axis=1) <= table["stay"] + 1e-6).all()
    np.testing.assert_allclose(other.solve().at(x)[table.columns], table, atol=1e-7)
