import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import firmext as fx
from firmext.models.trade.costs.parameters import MONEY
from tests.models.trade.costs.samples import SINGLE, USUAL, simulated

Economy = fx.TradeCostsEconomy


def welfare(economy, *changes, **options):
    return economy.counterfactual(*changes, **options).frame["welfare"].iloc[-1]


def test_the_outcome_is_laid_out_as_import_exports():
    ours = USUAL.counterfactual(elasticity=4).frame
    theirs = fx.ImportExportEconomy().counterfactual(elasticity=4).frame
    assert list(ours.drop(columns="acr")) == list(theirs)
    assert ours.index.equals(theirs.index[:-2])


@pytest.mark.parametrize("changes", [{"export_start_factor": 10}, {"productivity_sd": 0.22}])
def test_prices_restore_free_entry(changes):
    """Higher demand is the same as lower costs, in a money that is worth more."""
    shift, costs = -welfare(SINGLE, changes), [name for name in MONEY if name.endswith("cost")]
    after = SINGLE.replace(**changes, **(SINGLE.params[costs] / np.exp(shift))).solve()
    assert np.exp(shift) * after.entry_cost == pytest.approx(SINGLE.solve().entry_cost, rel=1e-9)


def test_a_ban_is_a_prohibitive_cost_or_tariff():
    banned = USUAL.counterfactual(experiment="no_exports").frame
    assert_allclose(USUAL.counterfactual({"export_fixed_cost": 1e20}).frame, banned, atol=1e-6)
    closed = welfare(USUAL, export_cost=1e3, import_cost=1e3, elasticity=4)
    assert closed == pytest.approx(welfare(USUAL, experiment="autarky"), abs=1e-6)


def test_with_free_trade_for_all_welfare_is_the_acr_formula():
    free = SINGLE.replace(export_fixed_cost=1e-12, import_fixed_cost=1e-12)
    for options in ({"experiment": "autarky"}, {"export_cost": 0.2, "import_cost": -0.1}):
        row = free.counterfactual(elasticity=5, **options).frame.iloc[-1]
        assert row["welfare"] == pytest.approx(row["acr"], rel=1e-6)
    assert welfare(free, experiment="autarky") == pytest.approx(-np.log(1.3) - 0.15, rel=1e-6)
    iceberg = np.log((1 + 0.3 * 1.2**-4) / 1.3)
    assert welfare(free, export_cost=0.2, elasticity=5) == pytest.approx(iceberg, rel=1e-6)


@settings(max_examples=8)
@given(st.floats(0.01, 3), st.floats(0.01, 0.6), st.floats(0.5, 4))
def test_trade_is_worth_something_and_at_most_its_revenue(ratio, gain, sd):
    economy = SINGLE.replace(export_ratio=ratio, import_gain=gain, export_cost_sd=sd)
    exports, imports, both = economy.counterfactual().frame["welfare"].iloc[2::2]
    assert -np.log1p(ratio) - gain < both < min(exports, imports) <= max(exports, imports) < 0


def test_changes_name_all_types_or_one_and_factors_multiply():
    halved = welfare(USUAL, factors={"export_fixed_cost": 0.5})
    each = {"export_fixed_cost[type=1]": 0.1, "export_fixed_cost[type=2]": 0.02}
    assert halved == pytest.approx(welfare(USUAL, each))
    assert 0 < welfare(USUAL, factors={"export_fixed_cost[type=2]": 0.5}) < halved
    assert welfare(USUAL, {"type_share[type=2]": 0.5}) > 0


def test_a_path_leads_from_one_stationary_state_to_the_other():
    outcome = USUAL.counterfactual(experiment="no_imports", years=700)
    path, columns = outcome.path.loc["no_imports"], list(outcome.frame)[3:]
    assert_allclose(path.loc[0, columns], outcome.frame[columns].iloc[0], atol=1e-12)
    assert_allclose(path.loc[700, columns], outcome.frame[columns].iloc[1], atol=1e-7)


def test_starters_pay_the_mean_of_the_draws_that_they_accept():
    """Without sunk costs or a future, a plant exports if its draw is below the year's gain."""
    economy = SINGLE.replace(
        discount=0,
        import_gain=1e-9,
        export_start_factor=1,
        export_entrant_factor=1,
        fixed_cost=1e-9,
    )
    solution, generator = economy.solve(), np.random.default_rng(0)
    plants = solution.distribution.sum(axis=1)
    gain = 300 * np.exp(generator.choice(plants.index, 10**6, p=plants))
    cost = 150 * generator.lognormal(0, 1.7, gain.size)
    figures, rate = solution.tables()["equilibrium"]["value"], solution.tables()["transitions"]
    staying = (
        figures["exporters"]
        * (1 - rate.loc["export only", "exit"])
        * rate.loc["export only", "exporters"]
    )
    share = staying / figures["exporters"]
    paid = (
        share * figures["export_cost_paid_to_go_on"]
        + (1 - share) * figures["export_cost_paid_to_start"]
    )
    assert paid == pytest.approx(cost[cost < gain].mean(), rel=0.02)


@pytest.mark.slow
def test_a_simulation_is_stationary_has_the_size_asked_for_and_repeats():
    frame, solution = simulated(60_000).frame, USUAL.solve()
    assert frame["plant"].nunique() == 60_000
    assert_allclose(frame.groupby("year").size(), len(frame) / 7, rtol=0.01)
    exporters = (frame["exports"] > 0).groupby(frame["year"]).mean()
    assert_allclose(
        exporters, solution.tables()["equilibrium"].loc["exporters", "value"], atol=0.007
    )
    assert simulated().frame.equals(USUAL.simulate(seed=0).frame)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Economy(export_ratio=(1, 2, 3)), "has 3 values, but type_shares has 2"),
        (lambda: Economy(type_shares=(0.5, 0.6)), "add up to one"),
        (lambda: Economy(fixed_cost=-1), "fixed_cost must lie strictly between"),
        (lambda: Economy(import_gain=-0.1), "from 0 to 10"),
        (lambda: Economy(span=(2, 5)), "span must be the lowest and the highest"),
        (lambda: Economy(nodes=10**6), "limit of 1,000"),
        (lambda: Economy(data_shares=(0.1,)), "three shares"),
        (lambda: USUAL.solve().value(40), "must lie on the grid"),
        (lambda: USUAL.simulate(plants=10**9), "could need .* GB"),
        (lambda: USUAL.counterfactual(export_cost=0.1), "such as elasticity=4"),
        (lambda: USUAL.counterfactual(import_cost=-1, elasticity=4), "rate above -1"),
        (lambda: USUAL.counterfactual({"fixed_costs": 1}), "Did you mean 'fixed_cost'"),
        (
            lambda: USUAL.counterfactual({"fixed_cost[type=3]": 1}),
            r"'fixed_cost\[type=3\]', which is not known",
        ),
        (lambda: USUAL.counterfactual({"type_share": 0.5}), r"Did you mean 'type_share\[type=2\]'"),
        (lambda: USUAL.counterfactual(experiment="no_complementarity"), "not known"),
        (
            lambda: Economy(materials_share=None).counterfactual(import_cost=0.1, elasticity=4),
            "needs the share of materials",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(fx.SpecificationError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: USUAL.counterfactual({"trend": 0}), "No plant's choice depends on trend"),
        (lambda: Economy(nodes=25).solve(), "too far for shocks"),
        (lambda: Economy(drift=0.05).solve(), "near the ceiling"),
    ],
)
def test_warnings(call, message):
    with pytest.warns(fx.FirmextWarning, match=message):
        assert call().warnings
