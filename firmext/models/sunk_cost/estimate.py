"""Running an estimator: once, over discount factors, on resampled plants and on redrawn grids."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from firmext.errors import EstimationError
from firmext.estimation.resampling import Draws, plant_bootstrap, replicate
from firmext.models.sunk_cost.joint import Joint
from firmext.models.sunk_cost.search import Estimate, Problem
from firmext.models.sunk_cost.structure import COSTS
from firmext.models.sunk_cost.two_step import TwoStep
from firmext.records import Floats


def estimate(problem: Problem, weights: Floats | None = None) -> Estimate:
    return (Joint if problem.options.method == "joint" else TwoStep)(problem).fit(weights)


def over_discounts(problem: Problem) -> tuple[Problem, Estimate, pd.DataFrame | None]:
    """The best fit among the options' discount factors, and the table of them all."""
    discounts = problem.options.discount
    if not isinstance(discounts, tuple):
        return problem, estimate(problem), None
    fits: dict[float, Estimate] = {}
    trial = problem
    for discount in discounts:
        fits[discount] = fit = estimate(replace(trial, discount=discount))
        trial = _from(problem, fit) if fit.converged else problem
    best = max(fits, key=lambda each: (fits[each].converged, fits[each].loglik))
    rows = [
        {"loglik": fit.loglik, **{n: fit.values[n] for n in COSTS}, "converged": fit.converged}
        for fit in fits.values()
    ]
    table = pd.DataFrame(rows, pd.Index(discounts, name="discount"))
    return replace(problem, discount=best), fits[best], table


def bootstrap(problem: Problem, fit: Estimate, **running: Any) -> Draws:
    """Redo every stage on draws of whole plants. The exchange rate's law is held."""
    options = problem.options
    return plant_bootstrap(
        partial(_redo, _from(problem, fit)),
        problem.observed.n_plants,
        size=len(fit.values),
        draws=options.bootstrap,
        seed=options.seed,
        **running,
    )


def on_other_grids(problem: Problem, fit: Estimate, n_jobs: int | None) -> Draws:
    """Estimate again on grids of as many pseudo-random points."""
    return replicate(
        partial(_regrid, _from(problem, fit)),
        size=len(fit.values),
        draws=problem.options.regrids,
        seed=problem.options.seed,
        n_jobs=n_jobs,
        label="Grids",
    )


def _from(problem: Problem, fit: Estimate) -> Problem:
    return replace(problem, options=replace(problem.options, start=fit.values))


def _redo(problem: Problem, weights: Floats | None = None) -> Floats:
    fit = estimate(problem, weights)
    if not fit.converged:
        raise EstimationError("The search did not converge.")
    return np.array(list(fit.values.values()))


def _regrid(problem: Problem, generator: np.random.Generator) -> Floats:
    options = replace(
        problem.options, sequence="pseudo_random", seed=int(generator.integers(2**31))
    )
    return _redo(replace(problem, options=options))
