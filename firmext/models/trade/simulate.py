"""Simulated plants: a stationary population, moved forward with continuous productivity."""

from functools import partial

import numpy as np
import pandas as pd

from firmext.errors import EstimationError
from firmext.models.trade.bellman import Problem
from firmext.models.trade.histories import ABSENT, FIRST_YEAR, Dynamics, Plants
from firmext.models.trade.observed import IMPORTS
from firmext.models.trade.parameters import Theta
from firmext.records import Floats, Ints

_AT_ONCE = 20_000  # plants: it bounds the memory of their choices
_MOST_CANDIDATES = 1_000  # for each plant


def simulate_plants(
    problem: Problem, *, plants: int, years: int, centred: bool, seed: int
) -> pd.DataFrame:
    """``plants`` is the expected number of plants that ever appear."""
    generator, theta, total = np.random.default_rng(seed), problem.theta, problem.producing.sum()
    entry_rate = problem.entering.sum() / total
    size = plants / (1 + (years - 1) * entry_rate)
    if total < 1 / _MOST_CANDIDATES:
        raise EstimationError("Almost no candidate enters this economy. Lower fixed_cost.")

    # The year before the first is on the grid, as in the likelihood's stationary density.
    shares = problem.producing.ravel() / total
    node, status = np.divmod(generator.choice(shares.size, max(1, round(size)), p=shares), 4)
    productivity, plant, named = problem.grid.nodes[node], np.full(node.size, -1), 0
    frames = []
    for time in range(years):
        candidates = generator.poisson(size / total)
        productivity = np.r_[
            generator.normal(theta.persistence * productivity, theta.productivity_sd),
            generator.normal(0, theta.entrant_sd, candidates),
        ]
        status = _choose(
            problem, productivity, np.r_[status, np.zeros(candidates, np.intp)], generator
        )
        stays = status < ABSENT
        plant = np.r_[plant, np.full(candidates, -1)][stays]
        productivity, status, new = productivity[stays], status[stays], np.flatnonzero(plant < 0)
        plant[new], named = named + np.arange(new.size), named + new.size
        now = Plants(np.array(time), 0 * status, productivity, status)
        home, ratio = np.exp(_sales(theta, centred, now, productivity, generator))
        exports = home * np.nan_to_num(ratio)
        # The model says only whether a plant imports, so the amount is a token tenth of revenue.
        sales = {"revenue": home + exports, "exports": exports}
        sales["imports"] = IMPORTS[status] * sales["revenue"] / 10
        frames.append(pd.DataFrame({"plant": plant + 1, "year": FIRST_YEAR + time, **sales}))
    return pd.concat(frames).sort_values(["plant", "year"], ignore_index=True)


def _choose(
    problem: Problem, productivity: Floats, before: Ints, generator: np.random.Generator
) -> Ints:
    """Each plant's new status, or 4 if it exits."""
    draw, status = generator.random(before.size), np.empty_like(before)
    for first in range(0, before.size, _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        _, survival, statuses = problem.choices_at(productivity[part])
        own = np.arange(len(survival)), before[part]
        probabilities = survival[own][:, None] * statuses[own]
        status[part] = (draw[part, None] >= probabilities.cumsum(axis=1)).sum(axis=1)
    return status


def tabulated(problem: Problem, points: Floats, centred: bool) -> Dynamics:
    theta, (_, survival, statuses) = problem.theta, problem.choices_at(points)
    moves = survival[:, :, None] * statuses
    entering = np.exp(-((points / theta.entrant_sd) ** 2) / 2)[:, None] * moves[:, 0]
    return Dynamics(
        points=points,
        moves=moves[None],
        exits=problem.exit_probability(points)[None],
        entering=entering[None],
        forecast=lambda plants, generator: generator.normal(
            theta.persistence * plants.productivity, theta.productivity_sd
        ),
        sales=partial(_sales, theta, centred),
    )


def _sales(
    theta: Theta, centred: bool, plants: Plants, _: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    sd, status = theta.export_shock_sd, plants.status
    size = plants.productivity + theta.trend * plants.time + theta.import_effect * IMPORTS[status]
    shock = generator.normal(-centred * sd**2 / 2, sd, status.size)
    ratio = np.where(status & 1, theta.foreign_demand - theta.home_demand + shock, np.nan)
    return theta.home_demand + size, ratio
