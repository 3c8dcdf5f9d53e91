import numpy as np
import pytest

import firmext as fx
from firmext.errors import silenced
from tests.models.trade.plants import PUBLISHED, THREE, model, simulated

Economy, HELD = fx.ImportExportEconomy, dict(PUBLISHED.params)
PANEL = fx.Panel(THREE, entity="plant", time="year")


def fit(**options):
    return model(THREE).fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Economy(persistence=1), "persistence must be at least 0 and below 1"),
        (lambda: Economy(trade_shock_scale=0), "must be above zero"),
        (lambda: Economy(home_demand=500), "is a log"),
        (lambda: Economy(trend=np.nan), "finite number"),
        (lambda: Economy(grid="hermit"), "Did you mean 'hermite'"),
        (lambda: Economy(grid="hermite", span=(-5, 5)), "Remove span"),
        (lambda: Economy(span=(5, -5)), "span must be the lowest and the highest"),
        (lambda: Economy(grid="hermite", nodes=400).solve(), "underflow beyond 350"),
        (lambda: Economy(nodes=10**6).solve(), r"1,000,000 nodes would need [\d,.]+ GB"),
        (lambda: Economy(productivity_sd=1e-5).solve(), "would need .* Give nodes="),
        (lambda: PUBLISHED.solve().value(90), "must lie on the grid"),
        (lambda: PUBLISHED.simulate(plants=10**9), "could need .* GB"),
        (lambda: PUBLISHED.counterfactual({"sunk": 1}), "changes names 'sunk'"),
        (lambda: PUBLISHED.counterfactual(experiment="no_export"), "Did you mean 'no_exports'"),
        (lambda: PUBLISHED.counterfactual(elasticity=1), "elasticity must be above 1"),
        (lambda: PUBLISHED.counterfactual(years=10**6), "limit of 10,000"),
        (lambda: Economy.static(elasticity=1), "elasticity must be above 1"),
        (lambda: Economy.static(export_gain=0.9), "gains must be 1 or more"),
        (lambda: Economy.static(export_fixed_cost=-1), "No cost may be negative"),
        (lambda: Economy.static(complementarity=1.1), "at most 1"),
        (lambda: Economy.static(import_cost_spread=2), "from 0 to 1"),
        (lambda: Economy.static(death_rate=2), "death_rate must be at most 1"),
        (lambda: Economy.static(pareto_shape=3), "must exceed elasticity - 1"),
        (lambda: Economy.static(labour=None), "labour must be a finite number"),
        (lambda: fit(initial="none"), "initial='none' is not known"),
        (lambda: fit(knots=10**6), "limit of 5,000"),
        (lambda: fit(fixed={"death_rate": 1}), "death_rate must be at least 0"),
        (lambda: fit(fixed={"trend": 0}, laws={"trend": 1}), "different values"),
        (lambda: model(THREE).likelihood(HELD), "likelihood takes an economy"),
        (
            lambda: fx.ImportExport(
                PANEL, revenue="log(revenue)", exports="exports", imports="imports"
            ),
            "revenue is a level",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(fx.SpecificationError, match=message):
        call()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(exports=0), "No plant exports.*export_sunk_cost"),
        (lambda f: f.assign(imports=1), "No plant imports, or all always do"),
        (lambda f: f[f.groupby("plant")["year"].transform("max") == 1996], "No plant exits"),
        (lambda f: f[f["year"] == 1990], "two years running"),
        (lambda f: f.assign(exports=(f["exports"] > 0) * f["revenue"] / 5), "the same share"),
        (
            lambda f: f.assign(revenue=f["plant"] + f["exports"]),
            "follow last year's almost exactly",
        ),
    ],
)
def test_data_that_identify_nothing(change, message):
    frame = simulated(1500).frame
    with pytest.raises(fx.EstimationError, match=message):
        model(change(frame)).fit()


def test_exports_in_too_large_a_unit_are_refused():
    frame = simulated(1500).frame
    scaled = frame.eval("exports = exports / 1000")
    stray = scaled.copy()
    stray.loc[frame["exports"].idxmax(), "exports"] *= 1000
    for each in (scaled, stray, frame.eval("exports = exports / 400 ** (year == 1992)")):
        with pytest.raises(fx.DataError, match=r"exports is under 0\.5% of revenue.*money unit"):
            model(each).fit()
    shares = [model(each).describe().participation for each in (frame, scaled)]
    np.testing.assert_allclose(*shares)


def test_a_year_of_a_few_small_exporters_is_no_change_of_unit():
    economy = fx.ImportExportEconomy(foreign_demand=-7, export_shock_sd=1)
    by_chance = 0
    for seed in range(20):
        frame = economy.simulate(plants=80, seed=seed).frame
        shares = frame.query("exports > 0").eval("exports / revenue").groupby(frame["year"])
        by_chance += ((shares.size() >= 8) & (shares.max() < 0.005)).any()
        model(frame)._data.check_units("refuse")
    assert by_chance >= 2


def test_an_industry_that_is_all_but_closed_can_be_fitted():
    economy = fx.ImportExportEconomy(foreign_demand=-9, export_shock_sd=0.5)
    closed = model(economy.simulate(plants=1500).frame)
    with pytest.raises(fx.DataError, match='misfit="warn"'):
        closed.fit()
    with pytest.warns(fx.FirmextWarning):
        result = closed.fit(misfit="warn")
    assert any("one money unit" in text for text in result.warnings)
    assert result.params["foreign_demand"] == pytest.approx(-9, abs=0.3)


def test_no_usable_row():
    with pytest.raises(fx.DataError, match=r"exports is above revenue: 6 rows.*one money unit"):
        model(THREE.assign(exports=100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Economy(death_rate=0, fixed_cost=-1e4).solve().exit_rate, "no stationary"),
        (lambda: Economy(fixed_cost=200).simulate(), "Almost no candidate enters"),
        (
            lambda: Economy(death_rate=0.999).simulate(plants=1, years=1, seed=2),
            "Raise plants|Almost",
        ),
        (lambda: Economy(exit_shock_scale=1e-320).solve(), "values are not finite"),
        (lambda: fit(fixed=HELD | {"trend": 1e4}), "Look for a stray revenue"),
        (lambda: quietly(max_iter=2).economy.counterfactual(), "did not converge"),
        (lambda: Economy.static(entry_cost=1e300), "No cutoff within reach"),
    ],
)
def test_economies_without_an_answer(call, message):
    with pytest.raises(fx.EstimationError, match=message):
        call()


def quietly(**options):
    with silenced():
        return small_fit(**options)


def small_fit(frame=None, **options):
    frame = simulated(300).frame if frame is None else frame
    return model(frame).fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PUBLISHED.counterfactual({"trend": 0}), "No plant's choice depends on trend"),
        (lambda: Economy(nodes=40).solve(), "too far for shocks"),
        (lambda: Economy(persistence=0.999).solve(), "plants outgrow the grid"),
        (lambda: fit(fixed=HELD, grid="hermite", nodes=10), "In 2 rows.*outside the grid"),
        (lambda: small_fit(max_iter=2), "did not converge"),
        (
            lambda: small_fit(nodes=50, fixed={"persistence": 0.99}),
            "Twice the nodes and knots would move",
        ),
        (small_fit, "barely identify exit_shock_scale"),
        (small_fit, "normal intervals for it and its costs cover too seldom"),
        (
            lambda: small_fit(simulated(300).frame.eval("exports = 1 * (exports > 0)"), fixed=HELD),
            "holds only 0 and 1",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
@pytest.mark.slow
def test_warnings(call, message):
    with pytest.warns(fx.FirmextWarning, match=message):
        assert call().warnings
