import numpy as np
import pytest

import firmext as fx
from tests.models.discrete_choice import twin

HUGE = fx.dynamic.Transition([np.eye(100)] * 7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoffs": {}}, "must map each parameter's name"),
        ({"payoffs": np.zeros((4, 5, 4))}, "must map each parameter's name"),
        ({"payoffs": {"a": np.zeros((5, 4))}}, "each of the 4 choices .* has 5"),
        ({"payoffs": {"a": np.zeros((4, 5))}}, r"payoffs\['a'\]\[0\] has shape \(5,\)"),
        ({"payoffs": {"a": [0, 1, np.nan, 0]}}, r"payoffs\['a'\]\[2\] must be finite"),
        ({"transitions": [None]}, "two or more choices"),
        ({"transitions": HUGE}, "two or more choices"),
        ({"transitions": [np.ones((5, 5))] * 4}, r"transitions\[0\]: Each row"),
        ({"transitions": [None, 3, None, None]}, r"transitions\[1\]: factors must be a list"),
        ({"transitions": [np.eye(5), np.eye(4), None, None]}, "one grid"),
        ({"state": "size"}, "a column for each axis"),
        ({"state": ["size", "action"]}, "a column of their own"),
        ({"axes": twin.AXES[:1]}, "an entry for each state"),
        ({"axes": twin.AXES[::-1]}, "has 4 points, but the grid has 5 for size"),
        ({"axes": [twin.AXES[0][::-1], None]}, "must increase"),
        ({"transitions": [HUGE] * 4, "state": list("abcdefg")}, "GB of memory"),
    ],
)
def test_a_bad_model_is_refused(build, changes, message):
    with pytest.raises(fx.SpecificationError, match=message):
        build(**changes)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("action", 4, r"'action' has 4 at row 9 \(plant 9, year 0\).* 0 to 3"),
        ("action", -1, "'action' has -1"),
        ("size", 1.5, "'size' has 1.5 .* unless axes="),
        ("demand", 1e300, "'demand' has 1e"),
    ],
)
def test_a_bad_code_is_named_with_its_row(build, plants, column, value, message):
    frame = plants.astype({column: float})
    frame.loc[9, column] = value
    with pytest.raises(fx.DataError, match=message):
        build(frame[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nfpx"}, "Did you mean 'nfxp'"),
        ({"method": "nfxp", "rounds": 1}, "rounds= counts"),
        ({"discount": 1}, "below 1"),
        ({"fixed": {"sise": 1}}, "Did you mean 'size'"),
        ({"cov_type": "robust"}, "not known"),
    ],
)
def test_bad_options_are_refused(build, options, message):
    with pytest.raises(fx.SpecificationError, match=message):
        build().fit(**options)


@pytest.mark.parametrize("method", ["npl", "nfxp"])
def test_parameters_that_cannot_be_told_apart_are_named(build, method):
    both = twin.PAYOFFS["investment"] + twin.PAYOFFS["renewal"]
    with pytest.raises(fx.EstimationError, match=r"identify investment, renewal, both\."):
        build(payoffs=twin.PAYOFFS | {"both": both}).fit(method=method)


@pytest.mark.parametrize("method", ["npl", "nfxp"])
def test_running_out_of_steps_is_reported(build, method):
    with pytest.warns(fx.ConvergenceWarning, match="raise max_iter"):
        result = build().fit(method=method, max_iter=1, start={"size": 1})
    assert not result.converged


def test_a_cost_that_runs_off_to_infinity_is_reported(build, plants):
    model = build(plants[plants["action"] != 2])
    with pytest.warns(fx.ConvergenceWarning, match="predict some choice perfectly"):
        assert not model.fit(method="nfxp").converged
    with pytest.raises(fx.EstimationError, match="predict every choice perfectly"):
        model.fit(method="npl")


def test_a_model_without_a_solution_is_refused(build):
    with pytest.raises(fx.EstimationError, match="could not be solved"):
        build().fit(method="nfxp", fixed=twin.TRUTH | {"upkeep": -1e308})


def test_rows_beyond_an_axis_are_counted(build):
    frame = twin.between_points(500, twin.AXES)
    frame.loc[:2, "demand"] = 1.5
    with pytest.warns(fx.FirmextWarning, match="In 3 rows demand lies beyond its axis, -1 to 1"):
        build(frame, axes=twin.AXES).fit(discount=0.9)


@pytest.mark.parametrize(("count", "message"), [(3, "no standard errors"), (20, "only 20 plants")])
def test_few_plants_spoil_clustered_errors(build, plants, count, message):
    frame = plants.assign(plant=plants.index % count, year=plants.index // count)
    with pytest.warns(fx.FirmextWarning, match=message):
        build(frame).fit(cov_type="sandwich")
