"""The industry's kernel against a plain reference, and the bands that rest on it."""

import numpy as np
import pytest

import firmext as fx
from firmext.dynamic.discretise import cell_masses
from firmext.models.turnover import equilibrium
from firmext.models.turnover.bands import Sampler
from firmext.models.turnover.equilibrium import Plants, Scenario, Shocks
from tests.models.turnover import reference

pytestmark = pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")

ECONOMY = fx.TurnoverEconomy(market_sd=0.1, market_on_exchange_rate=-0.1)
NARROW = {"bounds": ((8, 11), (-0.7, -0.5), (-0.2, -0.1)), "grid": (7, 3, 4)}
TYPES = {"type_shifts": {"fixed_cost": (-0.2, 0.1)}, "type_shares": (0.3, 0.7)}
COLUMNS = ["demand_per_plant", "plants", "entry_rate", "exit_rate", "productivity"]


def paths(economy, shocks):
    rate = economy.initial_exchange_rate + economy.exchange_rate_sd * shocks.walk
    law = list(economy.laws.values())[-4:]
    return equilibrium.autoregression(economy.initial_market, law, rate, shocks.market), rate


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize(
    "changes",
    [{}, NARROW, {**NARROW, "interpolation": "linear"}, {"entry_rule": "threshold"}, TYPES],
    ids=["plain", "beyond the grid", "linear", "threshold", "types"],
)
def test_the_kernel_agrees_with_the_reference(changes):
    economy, shocks = ECONOMY.replace(**changes), Shocks.drawn(6, 38, seed=1)
    plants = Plants(economy, 6)
    scenario = Scenario(plants, shocks, np.zeros(7))
    outcome, (market, rate) = scenario.with_own_beliefs(), paths(economy, shocks)
    arrays = (plants.on_paths.keywords[name] for name in ("nodes", "move", "first", "candidates"))
    expected = reference.run(economy, market, rate, *arrays)
    expected[:, 5] = (
        economy.productivity_constant + economy.productivity_persistence * expected[:, 5]
    )
    levels = [
        outcome.levels[name] for name in (*COLUMNS, "entrant_productivity", "exiter_productivity")
    ]
    np.testing.assert_allclose(levels, (expected @ shocks.weight).T, rtol=1e-9)

    demand, rate = expected[:, 0, :38], rate[:, :38]
    design = np.column_stack([np.ones(6 * 38), demand[:-1].ravel(), rate[:-1].ravel()])
    law, squares = np.linalg.lstsq(design, demand[1:].ravel(), rcond=None)[:2]
    fitted = scenario._centred(scenario.surprise(outcome.point) + outcome.point, -1)
    np.testing.assert_allclose(fitted, [*law, np.sqrt(squares[0] / (6 * 38 - 3))], atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"entrant_sd": 0.2},
        {"productivity_persistence": 0.95, "productivity_constant": 0.48, "productivity_sd": 0.25},
        {"productivity_effect": 0.9, "fixed_cost": 9.3},
    ],
)
def test_few_nodes_agree_with_a_thousand_cells(changes):
    economy, shocks = ECONOMY.replace(**changes), Shocks.drawn(12, 16, seed=0)
    levels = Scenario(Plants(economy, 12), shocks, np.zeros(13)).with_own_beliefs().levels
    nodes, (constant, persistence, sd) = np.linspace(3, 16, 1000), list(economy.laws.values())[:3]
    move = cell_masses(nodes, constant + persistence * nodes, sd)
    first = 135 * cell_masses(nodes, 9.0, 0.87)
    candidates = 75 * cell_masses(nodes, economy.entrant_mean, economy.entrant_sd)
    expected = reference.run(economy, *paths(economy, shocks), nodes, move, first[None], candidates)
    np.testing.assert_allclose(
        [levels[name] for name in COLUMNS], expected.mean(axis=2).T[:5], rtol=1e-3
    )


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize(
    "changes", [{}, NARROW, TYPES, {"discretisation": "tauchen", "grid": (9, 5, 7)}]
)
def test_the_quick_solver_agrees_with_the_general_one(changes):
    economy, generator = ECONOMY.replace(**changes), np.random.default_rng(0)
    plants, shape = Plants(economy, 6), economy._grid().shape
    for beliefs in generator.uniform([-0.2, 0.3, 0, 0], [0, 0.9, 0.3, 0.1], (3, 4)):
        assert plants.values.solve(plants.grid.demand_factor(*beliefs), 1e-13, 150)
        found = (
            plants.values.value[..., : shape[0]].transpose(0, 3, 2, 1).reshape(-1, np.prod(shape))
        )
        np.testing.assert_allclose(found, economy._stay_values(beliefs)[0], atol=1e-10)
    assert not plants.values.solve(np.nan * plants.grid.demand_factor(*beliefs), 1e-13, 150)


@pytest.mark.slow
def test_very_patient_plants_fall_back_on_the_general_solver():
    economy = ECONOMY.replace(discount=0.999, fixed_cost=2.3)
    assert economy.counterfactual(depreciation=0.05, paths=20).converged


def test_threads_change_no_bit(monkeypatch):
    frames = []
    for threads in ("1", "3"):
        monkeypatch.setenv("FIRMEXT_THREADS", threads)
        frames.append(ECONOMY.counterfactual(depreciation=0.2, paths=1600, beliefs="fixed").frame)
    np.testing.assert_array_equal(*frames)


@pytest.fixture(scope="module")
def result(fit):
    return fit(fx.TurnoverEconomy(market_sd=0.1).simulate(years=50, scale=2, seed=1))


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        (None, {"depreciation": 0.2}),
        ({"entry_cost": 3}, {"years": 7}),
        (None, {"depreciation": 0.1, "beliefs": "fixed"}),
    ],
)
@pytest.mark.slow
def test_a_draw_from_warm_beliefs_equals_one_from_scratch(result, changes, options):
    drawn = result._drawn_experiment(
        result.economy.counterfactual(changes, **options), changes, options
    )
    sampler = Sampler(result)
    for seed in range(4):
        economy = result.economy.replace(
            **sampler.fields(sampler.drawn(np.random.default_rng(seed)))
        )
        expected = economy.counterfactual(changes, **options).frame
        np.testing.assert_allclose(drawn(np.random.default_rng(seed)), expected, atol=5e-4)


def test_draws_have_the_errors_of_the_estimates_and_stay_stationary(result):
    sampler, generator = Sampler(result), np.random.default_rng(0)
    draws = np.array([sampler.drawn(generator) for _ in range(4000)])
    bounds, errors = result.conf_int().to_numpy().T, result.std_errors.to_numpy()
    np.testing.assert_allclose(
        (np.quantile(draws[:, :7], [0.025, 0.975], axis=0) - bounds) / errors, 0, atol=0.2
    )
    persistence = draws[:, sampler.names.index("market_persistence")]
    assert persistence.std() == pytest.approx(
        result.tables()["laws_of_motion"]["std_error"]["market_persistence"], rel=0.1
    )
    assert persistence.max() <= 1 + 1e-12


def test_bands_hold_the_path_and_do_not_depend_on_the_workers(result):
    outcome, again = (result.counterfactual(depreciation=0.2, draws=20, n_jobs=n) for n in (1, 2))
    assert outcome.identified
    assert (outcome.lower["plants"] < outcome.frame["plants"]).iloc[2:].all()
    assert (outcome.upper["plants"] > outcome.frame["plants"]).iloc[2:].all()
    np.testing.assert_array_equal(outcome.lower, again.lower)
    assert outcome.figures()["paths"].axes[1].collections
