"""A senseless value of any option of any model is refused before the long work starts."""

import inspect

import pytest

import firmext as fx
from firmext.models.registry import MODELS
from firmext.study.arguments import annotations_of, kinds_of, parts_of
from firmext.study.demo import write_demo
from firmext.study.plan import Step, read_study

#: Any text names a checkpoint, the data decide a column, and a depreciation may be negative.
FREE = {"checkpoint", "by", "weights", "cluster", "depreciation"}
#: Names that depend on the earlier step's result, and so must wait for it.
LATE = {"Comovement": [{"start": {"nonsense": 1}}, {"fixed": {"nonsense": 1}}]}
#: Options of a counterfactual that name the user's own firms or parameters.
NAMED_BY_THE_USER = {
    "DiscreteChoice": {"changes"},
    "DynamicModel": {"changes"},
    "EntryGame": {"changes", "remove"},
}


def senseless(method):
    """A value for each option that has the right type, and that no model could take."""
    for key, annotation in annotations_of(method).items():
        for kind in kinds_of(annotation) if key not in FREE else ():
            if (parts_of(kind) or [None])[0] is dict:
                yield {key: {"nonsense": 1}}
            elif kind in (str, int, float):
                yield {key: {str: "nonsense", int: -7, float: float("nan")}[kind]}


def passed(check, cases):
    def passes(options):
        try:
            check(options)
        except fx.SpecificationError:
            return False
        return True

    return list(filter(passes, cases))


@pytest.mark.parametrize("name", list(MODELS))
@pytest.mark.slow
def test_options_of_a_fit(name, tmp_path):
    model = MODELS[name].model
    left = passed(model._checked_options, senseless(model.fit))
    waits = any(
        inspect.isclass(kind) and issubclass(kind, fx.Result)
        for annotation in annotations_of(model).values()
        for kind in kinds_of(annotation)
    )
    if not waits:  # it runs first, so its own checks of what depends on its columns are in time
        study = read_study(write_demo(name, tmp_path))
        first = study.step
        left = passed(lambda each: Step(name, first.arguments, each, "").fit(study.panel), left)
    assert left == LATE.get(name, [])


@pytest.mark.parametrize("name", [name for name, entry in MODELS.items() if entry.economy_name])
def test_options_of_a_counterfactual(name):
    economy = MODELS[name].economy
    cases = senseless(economy.counterfactual)
    left = {key for each in passed(economy._checked_experiment, cases) for key in each}
    assert left <= NAMED_BY_THE_USER.get(name, set())
