"""Panels simulated from an economy in its long run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from firmext.models.sunk_cost import population
from firmext.models.sunk_cost.programme import Programme
from firmext.models.sunk_cost.solution import states_of
from firmext.records import Floats, Ints


def autoregression(normals: Floats, rho: float, spread: float) -> Floats:
    """Stationary paths along the first axis."""
    paths = spread * normals
    for year in range(1, len(paths)):
        paths[year] = rho * paths[year - 1] + np.sqrt(1 - rho * rho) * paths[year]
    return paths


def simulate_plants(
    programmes: Sequence[Programme], types: Ints, rates: Floats, generator: np.random.Generator
) -> pd.DataFrame:
    """A row a plant and year, with ``exports`` as profit. Years count from 0."""
    first, shape = programmes[0].structure, (rates.size, types.size)
    x1, x2 = (
        autoregression(generator.standard_normal(shape), first.persistences[k], first.spreads[k])
        for k in range(2)
    )
    uniforms, exports = generator.random(shape), np.zeros(shape)
    for kind, solved in enumerate(programmes):
        own, s = np.flatnonzero(types == kind), solved.structure
        for year, rate in enumerate(rates if own.size else ()):
            profit, states = states_of(s, x1[year, own], x2[year, own], np.full(own.size, rate))
            if year:
                gain = solved.grid.at(solved.value[None], states)[0]
                before = (exports[year - 1, own] > 0) * 1.0
            else:
                gain, before = solved.grid.at(np.array([solved.value, solved.share]), states)
            enters, stays = population.chances(s, profit, gain)
            exports[year, own] = profit * (uniforms[year, own] < enters + before * (stays - enters))
    when, plant = np.indices(shape)
    columns = {"plant": plant + 1, "year": when, "exports": exports, "exchange_rate": rates[when]}
    columns |= {"x1": x1, "x2": x2}
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})
