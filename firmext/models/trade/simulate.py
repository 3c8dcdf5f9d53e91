"""Simulated plants: a stationary population, moved forward with continuous productivity."""

import numpy as np
import pandas as pd

from firmext.errors import EstimationError
from firmext.models.trade.bellman import Problem
from firmext.models.trade.parameters import EXPORTS, IMPORTS
from firmext.records import Floats, Ints

FIRST_YEAR = 1990
_AT_ONCE = 20_000  # plants: it bounds the memory of their choices
_MOST_CANDIDATES = 1_000  # for each plant


def simulate_plants(
    problem: Problem, *, plants: int, years: int, centred: bool, seed: int
) -> pd.DataFrame:
    """``plants`` is the expected number of plants that ever appear."""
    generator, theta, population = np.random.default_rng(seed), problem.theta, problem.population
    entry_rate = problem.candidates @ problem.moves[:, 0].sum(axis=1) / population.total
    size = plants / (1 + (years - 1) * entry_rate)
    if population.total < 1 / _MOST_CANDIDATES:
        raise EstimationError("Almost no candidate enters this economy. Lower fixed_cost.")

    # The year before the first is on the grid, as in the likelihood's stationary density.
    shares = population.producing.ravel() / population.total
    node, status = np.divmod(generator.choice(shares.size, max(1, round(size)), p=shares), 4)
    productivity, plant, named = problem.grid.nodes[node], np.full(node.size, -1), 0
    frames = []
    for time in range(years):
        candidates = generator.poisson(size / population.total)
        productivity = np.r_[
            generator.normal(theta.persistence * productivity, theta.productivity_sd),
            generator.normal(0, theta.entrant_sd, candidates),
        ]
        status = _choose(problem, productivity, np.r_[status, np.zeros(candidates, int)], generator)
        stays = status < 4
        plant = np.r_[plant, np.full(candidates, -1)][stays]
        productivity, status, new = productivity[stays], status[stays], np.flatnonzero(plant < 0)
        plant[new], named = named + np.arange(new.size), named + new.size
        sales = _sales(problem, productivity, status, time, centred, generator)
        frames.append(pd.DataFrame({"plant": plant + 1, "year": FIRST_YEAR + time, **sales}))
    return pd.concat(frames).sort_values(["plant", "year"], ignore_index=True)


def _choose(
    problem: Problem, productivity: Floats, before: Ints, generator: np.random.Generator
) -> Ints:
    """Each plant's new status, or 4 if it exits."""
    draw, status = generator.random(before.size), np.empty_like(before)
    for first in range(0, before.size, _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        choices = problem.at(productivity[part])
        own = np.arange(len(choices.stay)), before[part]
        chances = (1 - problem.theta.death_rate) * choices.stay[own][:, None] * choices.prob[own]
        status[part] = (draw[part, None] >= chances.cumsum(axis=1)).sum(axis=1)
    return status


def _sales(
    problem: Problem,
    productivity: Floats,
    status: Ints,
    time: int,
    centred: bool,
    generator: np.random.Generator,
) -> dict[str, Floats]:
    theta, sd = problem.theta, problem.theta.export_shock_sd
    size = productivity + theta.trend * time + theta.import_effect * IMPORTS[status]
    shock = generator.normal(-centred * sd**2 / 2, sd, status.size)
    exports = EXPORTS[status] * np.exp(theta.foreign_demand + size + shock)
    revenue = np.exp(theta.home_demand + size) + exports
    # The model says only whether a plant imports, so the amount is a token tenth of revenue.
    return {"revenue": revenue, "exports": exports, "imports": IMPORTS[status] * revenue / 10}
