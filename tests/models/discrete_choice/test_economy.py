"""A declared economy against plain references: full matrices, and drawn shocks."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import firmext as fx
from firmext import dynamic
from firmext.dynamic import shocks
from firmext.dynamic.states import normal_masses
from tests.models.discrete_choice import economies


def tangled(seed, levels=3, **changes):
    """Every kind of state, and chains that are given a random set of the other names."""
    generator, sizes = np.random.default_rng(seed), {"a": levels, "b": 2, "x": 3, "y": 2}
    sizes |= {"c": 2, "was": levels}
    states = {"c": dynamic.Constant([1, 4]), "was": dynamic.Lagged("a")}
    for name in "xy":
        parents = [each for each in sizes if each != name and generator.random() < 0.5]
        rows = [sizes[each] for each in (*parents, name)]
        matrix = generator.dirichlet(np.ones(sizes[name]), rows)
        states[name] = dynamic.Markov(range(sizes[name]), matrix, given=parents)
    declared = {
        "choices": {"a": range(levels), "b": [0, 1]},
        "states": {name: states[name] for name in generator.permutation(list(states)).tolist()},
        "payoff": "gain * a * (x - y) / c - cost * abs(a - was) - b * (1 + x)",
        "parameters": {"gain": 0.7, "cost": 0.5},
        "discount": 0.8,
        "ends": "b and a == 0" if seed % 2 else None,
        "available": "a <= was + 1",
    }
    return fx.DynamicEconomy(**declared | changes)


def on_full_matrices(economy, periods):
    """The first period's choice probabilities, and the transition under them."""
    states = economy.states
    points = {x: economy.choices["a"] if x == "was" else states[x].values for x in states}
    grid = [dict(zip(points, each, strict=True)) for each in itertools.product(*points.values())]
    alternatives = list(itertools.product(*economy.choices.values()))
    payoff = np.empty((len(alternatives), len(grid)))
    moves = np.zeros((*payoff.shape, len(grid)))
    for (j, (a, b)), (s, now) in itertools.product(enumerate(alternatives), enumerate(grid)):
        x, y, c, was = (now[name] for name in ("x", "y", "c", "was"))
        flow = 0.7 * a * (x - y) / c - 0.5 * abs(a - was) - b * (1 + x)
        payoff[j, s] = flow if a <= was + 1 else -np.inf
        index = {"a": a, "b": b, **now, "c": c > 1}
        rows = [states[n].matrix[tuple(int(index[p]) for p in (*states[n].given, n))] for n in "xy"]
        for t, then in enumerate(grid):
            if then["c"] == c and then["was"] == a and not (economy.ends and b and a == 0):
                moves[j, s, t] = rows[0][int(then["x"])] * rows[1][int(then["y"])]
    value = np.zeros(len(grid))
    for _ in range(periods):
        worth = payoff + 0.8 * moves @ value
        value = np.logaddexp.reduce(worth)
    ccp = np.exp(worth - value)
    return ccp, np.einsum("js,jst->st", ccp, moves)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), levels=st.sampled_from([2, 3, 9]))
@pytest.mark.slow
def test_any_tangle_of_states_agrees_with_full_matrices(seed, levels):
    economy = tangled(seed, levels)
    solution, (ccp, chain) = economy.solve(), on_full_matrices(economy, 150)
    np.testing.assert_allclose(solution.ccp.reshape(ccp.shape), ccp, atol=1e-9)
    new = solution.stationary.index.get_level_values("was") == 0
    if economy.ends:
        mass = np.linalg.solve(np.eye(new.size) - chain.T, new * 1.0)
    else:
        mass = new @ np.linalg.matrix_power(chain, 4000)
    np.testing.assert_allclose(solution.stationary, mass / mass.sum(), atol=1e-7)
    short = economy.replace(horizon=3).solve().ccp[:, 0]
    np.testing.assert_allclose(
        short.reshape(ccp.shape), on_full_matrices(economy, 3)[0], atol=1e-12
    )


@pytest.mark.parametrize("levels", [3, 9])
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.slow
def test_a_counterfactual_follows_the_full_matrices(seed, levels):
    before = tangled(seed, levels, parameters={"gain": 0.7, "cost": 1.5})
    frame = before.counterfactual({"cost": "cost / 3"}, years=6).frame
    stationary, (ccp, chain) = (
        before.solve().stationary,
        on_full_matrices(tangled(seed, levels), 150),
    )
    mass, new = stationary.to_numpy(), stationary.index.get_level_values("was") == 0
    ending = before.solve().ccp[1].ravel() @ mass if before.ends else 0
    for year in frame.index:
        assert frame.loc[year, "b"] == pytest.approx(ccp[1::2].sum(axis=0) @ mass / mass.sum())
        if before.ends:
            assert frame.loc[year, "plants"] == pytest.approx(mass.sum())
        mass = mass @ chain + ending * new / new.sum()
    np.testing.assert_allclose(frame["b_benchmark"], before.solve().long_run["b"])


@pytest.mark.parametrize(
    "changes", [{}, {"ends": "export and rd"}, {"shocks": "normal", "scale": 2}, {"horizon": 4}]
)
@pytest.mark.slow
def test_simulated_plants_have_the_means_that_the_grid_gives(changes):
    economy = economies.exporting_and_rd(types=True).replace(**changes)
    frame = economy.simulate(10_000, 4, seed=1).frame
    exact = economy.counterfactual(years=4).frame
    for name in ("export", "rd", "omega", "exported"):
        np.testing.assert_allclose(frame.groupby("year")[name].mean(), exact[name], atol=0.016)
    assert economy.simulate(50, 2, seed=3).frame.equals(economy.simulate(50, 2, seed=3).frame)


@pytest.mark.parametrize("step", [0.3, 1, 1.5])
def test_an_autoregression_keeps_its_mean_and_variance_on_the_grid(step):
    points, means = step * np.arange(-40, 41), np.linspace(-1, 1, 17)
    masses = normal_masses(points, means, 1.0)
    assert masses.min() >= 0
    np.testing.assert_allclose(masses.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(masses @ points, means, atol=1e-12)
    np.testing.assert_allclose(masses @ points**2 - means**2, 1, atol=2e-3)


def test_the_default_grid_is_as_good_as_a_fine_one():
    asked = {"omega": [-0.5, 0.3, 1], "demand": 0.2, "exported": 0, "did_rd": 1, "rd": 1}
    usual, fine = (economies.exporting_and_rd(points=n).solve() for n in (None, 61))
    np.testing.assert_allclose(usual.probability(**asked), fine.probability(**asked), atol=5e-4)
    with pytest.warns(fx.FirmextWarning, match="points of .* standard deviations apart"):
        economies.exporting_and_rd(points=5).solve()


def test_a_state_beyond_the_grid_gets_no_probability():
    solution = economies.exporting_and_rd().solve()
    asked = {"demand": 0, "exported": 0, "did_rd": 0, "rd": 1}
    assert solution.probability(omega=solution.points["omega"], **asked).min() > 0
    with pytest.raises(fx.SpecificationError, match="omega = 3 lies beyond its grid"):
        solution.probability(omega=[0, 3], **asked)


def test_a_changed_law_gets_a_grid_that_holds_it():
    economy = economies.exporting_and_rd()
    frame = economy.counterfactual({"demand.constant": 0.6}, years=30).frame
    np.testing.assert_allclose(frame["demand"], 2 * (1 - 0.7 ** np.arange(30)), atol=1e-3)


@pytest.mark.parametrize("count", [2, 4])
def test_normal_shocks_agree_with_draws(count):
    values = np.array([0.3, -0.4, 1.2, -np.inf][:count])[:, None]
    drawn = values + np.random.default_rng(0).standard_normal((count, 400_000))
    emax, ccp = shocks.Normal().choose(values)
    assert emax[0] == pytest.approx(drawn.max(axis=0).mean(), abs=5e-3)
    shares = np.bincount(drawn.argmax(axis=0), minlength=count) / 400_000
    np.testing.assert_allclose(ccp[:, 0], shares, atol=3e-3)


@pytest.mark.parametrize(
    "rule", [shocks.Logit(), shocks.Normal(), shocks.NestedLogit(np.array([0, 0, 1, 1]), 0.4)]
)
def test_probabilities_are_the_derivatives_of_the_expected_maximum(rule):
    values = np.random.default_rng(1).normal(size=(4, 6))
    values[2:, 0] = values[1, 1] = -np.inf
    ccp, moves = rule.choose(values)[1], 1e-5 * np.eye(4)[:, :, None]
    changes = [rule.choose(values + h)[0] - rule.choose(values - h)[0] for h in moves]
    np.testing.assert_allclose(np.divide(changes, 2e-5), ccp, atol=1e-7)
    np.testing.assert_allclose(np.exp(rule.likelihood(values, np.zeros(6, int))[0]), ccp[0], 1e-6)


def test_the_nested_logit_has_mcfaddens_probabilities():
    economy = tangled(0, 2, discount=0, nests="a", nesting=0.5, available=None)
    weights = np.exp(np.array([[0, -3], [0.9, -2.1]]) / 0.5)
    expected = weights[1].sum() ** 0.5 / (weights.sum(axis=1) ** 0.5).sum()
    assert economy.solve().probability(a=1, x=2, y=0, c=1, was=0) == pytest.approx(expected)


def test_no_shocks_are_the_limit_of_small_ones_and_a_function_serves_as_a_payoff():
    def payoff(parameters, states, choices):
        cost = parameters["entry_cost"] * (1 - states["was_active"])
        return choices["active"] * (parameters["level"] + parameters["slope"] * states["x"] - cost)

    sharp = economies.entry_and_exit(shocks="none", payoff=payoff).solve()
    nearly = economies.entry_and_exit(scale=1e-4).solve()
    np.testing.assert_allclose(sharp.value, nearly.value, atol=1e-6)
    np.testing.assert_allclose(sharp.ccp, nearly.ccp, atol=1e-6)
    assert sharp.mean("active", x=5, was_active=1) == 1


def test_a_formula_changes_each_type_and_an_economy_can_be_sent_to_a_worker():
    economy = economies.exporting_and_rd(types=True)
    economy.solve()
    changed = pickle.loads(pickle.dumps(economy)).replace(fixed="fixed / 2", sunk="fixed")
    assert changed.params[["fixed[type=1]", "fixed[type=2]"]].tolist() == [0.3, 0.9]
    assert changed.params[["sunk[type=1]", "sunk[type=2]"]].tolist() == [0.6, 1.8]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoff": "active * slop"}, "names 'slop'.*Did you mean 'slope'"),
        ({"payoff": "active * log(x - 2.5)"}, "NaN at active = 0, x = 1, was_active = 0"),
        ({"payoff": "1 / (x - 2) ** 2"}, "infinite at .*x = 2"),
        ({"payoff": "__import__('os')"}, "no function"),
        ({"payoff": "x + " * 600 + "1"}, "limit is 2,000"),
        ({"payoff": "-" * 200 + "x"}, "operations deep"),
        ({"payoff": lambda *_: np.zeros(7)}, r"returned shape \(7,\)"),
        ({"available": "x > 1"}, "No choice is available at x = 1"),
        ({"ends": "x > 1"}, "ends names 'x'"),
        ({"parameters": {"x": 1}}, "'x' is taken"),
        ({"parameters": {"a[type=1]": 1, "a[type=2]": 2}}, r"need 'type_share\[type=2\]'"),
        ({"choices": {"active": ["in", "out"]}}, "real numbers"),
        ({"choices": {"active": [1, 1]}}, "different numbers"),
        ({"states": {"x": dynamic.Lagged("activ")}}, "Did you mean 'active'"),
        ({"states": {"x": np.eye(2)}}, "must be a dynamic.AR1"),
        ({"states": {"x": dynamic.AR1(persistence=0, sd=1, shifters={"rd": 1})}}, "names 'rd'"),
        ({"states": {"x": dynamic.Markov([1], [[[1]]], given="active")}}, r"needs \(2,\)"),
        ({"states": {f"x{k}": dynamic.Constant(range(999)) for k in range(5)}}, "GB of memory"),
        ({"discount": 1}, "below 1"),
        ({"discount": "beta"}, "discount='beta' is not known"),
        ({"shocks": "probit"}, "not known"),
        ({"nesting": 0.5}, "needs nests="),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(fx.SpecificationError, match=message):
        economies.entry_and_exit(**changes).solve()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.solve().probability(active=1, x=1), "depends on was_active"),
        (lambda e: e.solve().probability(active=1, x=1.5, was_active=0), "not one of its values"),
        (lambda e: e.solve().probability(activ=1, x=1, was_active=0), "Did you mean 'active'"),
        (lambda e: e.counterfactual({"slop": 1}), "Did you mean 'slope'"),
        (lambda e: e.simulate(10**12), "GB of memory"),
        (lambda e: e.replace(horizon=3).simulate(5, 4), "past the horizon"),
        (lambda e: e.replace(horizon=3).solve().long_run, "no long run"),
        (lambda e: dynamic.AR1(persistence=1, sd=1), "Give bounds"),
        (lambda e: dynamic.Markov([1, 2], [[0.5, 0.4], [0.5, 0.6]]), "transposed"),
    ],
)
def test_a_bad_question_is_refused(call, message):
    with pytest.raises(fx.SpecificationError, match=message):
        call(economies.entry_and_exit())


def test_in_the_long_run_classes_that_never_mix_keep_what_flows_into_them():
    matrix = [[0.7, 0.3, 0, 0], [0.6, 0.4, 0, 0], [0.1, 0, 0.6, 0.3], [0, 0, 0, 1]]
    economy = fx.DynamicEconomy(
        choices={"act": [0, 1]},
        states={"x": dynamic.Markov(range(4), matrix, initial=2)},
        payoff="act * a * x",
        parameters={"a": 1},
        discount=0.9,
    )
    np.testing.assert_allclose(economy.solve().stationary, [1 / 6, 1 / 12, 0, 3 / 4], atol=1e-6)


def test_a_matrix_that_was_typed_to_seven_digits_leaks_no_plants():
    exact, typed = np.full((3, 3), 1 / 3), np.full((3, 3), 0.3333333)
    economy = fx.DynamicEconomy(
        choices={"act": [0, 1]},
        states={
            "x": dynamic.Markov(range(3), [exact, typed], given="coast", initial=0),
            "coast": dynamic.Constant([0, 1]),
        },
        payoff="act * a * x",
        parameters={"a": 1},
        discount=0.9,
    )
    assert economy.solve().long_run["coast"] == pytest.approx(0.5)
