"""The states' laws of motion: fitted from the panel, or given and then checked against it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from firmext import checks
from firmext.data.sample import shared_values
from firmext.disclosure import MIN_PLANTS, count_plants, outward
from firmext.dynamic.grid import Grid
from firmext.dynamic.states import AR1, Constant, Lagged, Markov, State
from firmext.errors import DataError, EstimationError, RowError, SpecificationError
from firmext.estimation.covariance import Covariance
from firmext.estimation.misfit import Comparison, compare_mean
from firmext.estimation.processes import AR1Law
from firmext.models.discrete_choice.distribution import smoothed_shares
from firmext.models.discrete_choice.observed import Observed
from firmext.records import Floats, Ints

MOST_CELLS = 1_000  #: of a fitted chain: each costs a solution, for the standard errors
DECLARED = "declared"
_FEWEST = 10  # plants behind a verdict, or behind the entrants' distribution
_MOST_COMPARED = 50_000_000  # alternatives, times rows or states
#: A stray value is this many times the range of the central 90% from the median: 10 normal s.d.
_STRAY_DISTANCE = 3
_STRAY_SHARE = 1 / 3  # of a state's variance: strays that have more would set its law
_KNOWN = " If this is known and harmless, fit with check_moves=False."


@dataclass(frozen=True)
class Law:
    """A fitted law. Its error comes from the rows' ``influence``, or else from a single series."""

    name: str
    is_chain: bool
    keys: tuple[str, ...]  #: an AR(1)'s values by name; or a chain's cells, as flat indices
    values: Floats
    influence: Any = None  #: (rows, keys), with the weights in it; perhaps sparse
    covariance: Covariance | None = None

    def by_name(self) -> dict[str, float]:
        names = (f"{self.name}.{key}" for key in self.keys)
        return dict(zip(names, self.values.tolist(), strict=True))

    def redrawn(self, generator: np.random.Generator) -> Law:
        """Plants say nothing of a law that is common to them, so it is drawn from its own error."""
        if self.covariance is None:
            return self
        steps = self.covariance.draw(generator)
        positive = np.array([self.is_chain or key == "sd" for key in self.keys])
        values = self.values + steps
        values[positive] = self.values[positive] * np.exp(steps[positive] / self.values[positive])
        return replace(self, values=values)


def given_laws(
    states: Mapping[str, State], laws: Any, fixed: Mapping[str, float]
) -> tuple[dict[str, State], dict[str, set[str]]]:
    """The states with what ``laws=`` and ``fixed=`` give; and of each law to fit, what is held."""
    states = dict(states)
    held = {x: set[str]() for x, state in states.items() if isinstance(state, AR1 | Markov)}
    if laws == DECLARED:
        laws = list(held)
    if not isinstance(laws, Mapping):
        laws = dict.fromkeys([laws] if isinstance(laws, str) else laws or (), DECLARED)
    for name, given in laws.items():
        state = states[checks.one_of("laws", name, states)]
        if isinstance(given, Mapping) and isinstance(state, AR1):
            values = checks.named_numbers(f"laws[{name!r}]", given, state.law)
            states[name], held[name] = state._with_law(values), set(values)
            continue
        if isinstance(given, State):
            states[name] = given
        elif isinstance(state, Markov) and not isinstance(given, str):
            states[name] = replace(state, matrix=given)
        elif not isinstance(given, str) or given != DECLARED:
            raise SpecificationError(
                f'laws[{name!r}] must be "{DECLARED}", a state, a chain\'s matrix, or some of an '
                "AR(1)'s values by name."
            )
        held.pop(name, None)
    for name, state in states.items():
        if isinstance(state, AR1):
            values = {key: fixed[x] for key in state.law if (x := f"{name}.{key}") in fixed}
            states[name] = state._with_law(values) if values else state
            held.get(name, set()).update(values)
            if held.get(name) == state.law.keys():
                del held[name]
    return states, held


def ready_to_fit(name: str, state: Any, observed: Observed) -> State:
    """The state, marked as common if it has one value a period; and if a chain, with a matrix."""
    common = _has_one_path(name, observed)
    if state.common and not common and observed.sample.n_plants > 1:
        raise DataError(
            f"{name} is declared common to all plants, but they differ within a period."
        )
    state = replace(state, common=common or state.common)
    if isinstance(state, Markov) and state.matrix is None:
        return replace(state, matrix=_to_be_filled(name, state, observed))
    return state


def marked_common(observed: Observed) -> dict[str, State]:
    """The states whose one path all plants follow, and no plant's own moves, marked as common."""
    grid, found = observed.grid, dict[str, Any]()
    for name, state in grid.states.items():
        if not isinstance(state, AR1 | Markov) or not np.ptp(observed.now[name]):
            continue
        is_age = is_certain(state) and grid.ends.any()  # an entrant would not take on a cohort's
        if not is_age and _has_one_path(name, observed):
            found[name] = replace(state, common=True)
    while moved := [x for x in found if not set(grid.parents[x]) <= {*found, *grid.common}]:
        del found[moved[0]]
    return found


def is_certain(state: State) -> bool:
    """Whether it moves without chance, as an age or a trend does."""
    return isinstance(state, Markov) and bool(np.isin(np.asarray(state.matrix), (0, 1)).all())


def _has_one_path(name: str, observed: Observed) -> bool:
    year, values = observed.sample.year - observed.sample.year.min(), observed.now[name]
    return not shared_values(values, year)[1].any() and year.size > np.unique(year).size


def _to_be_filled(name: str, state: Markov, observed: Observed) -> Floats:
    """A matrix for a chain that declares none. The panel must show every row that matters."""
    grid, names = observed.grid, (*state.given, name)
    sizes = [grid.points[x].size for x in names]
    lacking = np.zeros(sizes, dtype=bool)
    for j in np.flatnonzero(~grid.ends):  # nothing follows a choice that ends the problem
        lacking[tuple(grid.codes[x][j] if x in grid.choices else slice(None) for x in names)] = True
    lacking.flat[_fitted_moves(name, state, observed)[1] // sizes[-1]] = False
    if lacking.any():
        first = zip(names, np.argwhere(lacking)[0], strict=True)
        place = ", ".join(f"{x} = {grid.points[x][index]:g}" for x, index in first)
        few = "No period shows" if state.common else f"Under {MIN_PLANTS} plants show"
        raise DataError(
            f"{few} where {name} goes after {place}, so that row of its matrix cannot be fitted "
            f"(such rows: {lacking.sum():,}). Merge or remove rare values, or declare a matrix, "
            "whose rows then stand in for those."
        )
    return np.broadcast_to(np.eye(sizes[-1]), (*sizes, sizes[-1]))


def fit_law(name: str, observed: Observed, held: Collection[str], weights: Floats) -> Law:
    state = observed.grid.states[name]
    if isinstance(state, Markov):
        return _chain(name, state, observed, weights)
    assert isinstance(state, AR1)
    keys, known, grid = tuple(state.law), {key: state.law[key] for key in held}, observed.grid
    shared: dict[str, Any] = {"names": keys, "what": f"the law of {name}", "known": known}
    free = [k for k, key in enumerate(keys) if key not in held]
    fitted = tuple(keys[k] for k in free)
    if state.common:
        names = name, *grid.parents[name]
        series = {x: _by_period(observed, x, not state.shifters) for x in names}
        shifters = [each(series) + 0 * series[name] for each in grid.shifters[name]]
        law = AR1Law.fit(series[name], shifters=shifters, **shared)
        covariance = replace(law.covariance, matrix=law.covariance.matrix[np.ix_(free, free)])
        return Law(name, False, fitted, law.values[free], covariance=covariance)
    now, before = observed.now[name], observed.before[name]
    shifters = [each(observed.before) + 0 * before for each in grid.shifters[name]]
    law = AR1Law.from_pairs(now, before, shifters=shifters, weights=weights, **shared)
    if not law.sd > 1e-9 * np.abs(now).max():
        raise EstimationError(f"{name} moves without any shock, so it is no AR(1) state.")
    influence = law.influence(now, before, shifters, weights)[:, free]
    return Law(name, False, fitted, law.values[free], influence)


def _by_period(observed: Observed, name: str, longer: bool) -> Floats:
    """A common state's series: with ``longer``, over all periods of the table that it came from."""
    whole = observed.whole
    joined = whole.history(observed.columns[name]) if longer and name in observed.columns else None
    year, values = whole.year, observed.values[name]
    if joined is not None:
        on_step = (joined.index.to_numpy() - year.min()) % whole.step == 0
        year, values = joined.index.to_numpy()[on_step], joined.to_numpy()[on_step]
    series = np.full(np.ptp(year) // whole.step + 1, np.nan)
    series[(year - year.min()) // whole.step] = values
    return series


def _moves(name: str, given: Collection[str], observed: Observed) -> tuple[Ints, Ints]:
    """The rows that show a chain's move, and the flat index of each move in its matrix."""
    rows = np.flatnonzero(~np.isnan(sum(observed.before[x] for x in (*given, name))))
    origin = observed.flat((*given, name), before=True)
    return rows, (origin * observed.grid.points[name].size + observed.nearest[name])[rows]


def _fitted_moves(name: str, state: Markov, observed: Observed) -> tuple[Ints, Ints]:
    """``_moves``: one a period if they are common, else in the matrix's rows that enough show."""
    if any(map(observed.grid.is_continuous, (name, *state.given))):
        raise SpecificationError(
            f"A chain cannot be fitted between its points. Keep its matrix with laws=[{name!r}]."
        )
    rows, cell = _moves(name, state.given, observed)
    if state.common:
        kept = np.unique(observed.sample.year[rows], return_index=True)[1]
    else:
        origin = cell // np.size(state.values)
        plants = count_plants(observed.sample.plant[rows], origin)
        kept = np.flatnonzero(plants[origin] >= MIN_PLANTS)
    return rows[kept], cell[kept]


def _chain(name: str, state: Markov, observed: Observed, weights: Floats) -> Law:
    """Frequencies, in the matrix's rows that enough plants show. Others stay as declared."""
    rows, cell = _fitted_moves(name, state, observed)
    matrix, size = np.asarray(state.matrix), np.size(state.values)
    cells, column = np.unique(cell, return_inverse=True)
    if not 0 < cells.size <= MOST_CELLS:
        raise EstimationError(
            f"The panel shows {cells.size:,} kinds of move of {name}, and a fit needs 1 to "
            f"{MOST_CELLS:,}. Keep its declared matrix with laws=[{name!r}], or use fewer values."
        )
    weights, origin = np.ones(rows.size) if state.common else weights[rows], cells // size
    totals = np.bincount(cell // size, weights)
    with np.errstate(invalid="ignore"):  # a draw of the bootstrap may miss a row altogether
        values = np.bincount(column, weights) / totals[origin]
        shares = np.nan_to_num(weights / totals[cell // size])
    values = np.where(np.isnan(values), matrix.flat[cells], values)
    sparse, count = scipy.sparse.csr_array, len(observed.sample)
    seen = sparse((shares, (rows, column)), shape=(count, cells.size))
    left = sparse((shares, (rows, cell // size)), shape=(count, totals.size))
    influence = seen - left @ sparse((values, (origin, np.arange(cells.size))))
    keys = tuple(map(str, cells))
    if not state.common:
        return Law(name, True, keys, values, influence)
    error = Covariance((influence.T @ influence).toarray(), f"with the error in the law of {name}")
    return Law(name, True, keys, values, covariance=error)


def first_fit(name: str, observed: Observed, law: Law | None) -> State:
    """A state with its fitted law, on a grid that holds the data and where the law leads."""
    state = observed.grid.states[name]
    found = dict(zip(law.keys, law.values, strict=True)) if law else {}
    if not isinstance(state, AR1):
        return state._with_law(found) if isinstance(state, Markov) and found else state
    low, high = float(observed.now[name].min()), float(observed.now[name].max())
    fitted = replace(state, bounds=(0, 1))._with_law(found)  # a unit root must have some bounds
    if state.bounds:
        return fitted._over(*state.bounds)
    room = (high - low) / 2 + 4 * fitted.sd
    reach = low - fitted.sd, high + fitted.sd
    if abs(fitted.persistence) < 1:
        effects = zip(fitted.shifters.values(), observed.grid.shifters[name], strict=True)
        reach = fitted._range(np.atleast_1d(sum(b * each(observed.now) for b, each in effects)))
    ends = np.clip(reach[0], low - room, low), np.clip(reach[1], high, high + room)
    return fitted._over(*outward(*ends))


def with_initial(name: str, state: State, observed: Observed, weights: Floats) -> State:
    """Start new plants as the panel's entrants, or else its first rows, unless that is declared."""
    grid, whole, values = observed.grid, observed.whole, observed.values[name]
    if state.initial is not None or (grid.horizon and not isinstance(state, Constant)):
        return state
    entrants = np.flatnonzero(whole.entry == 1)
    rows = entrants if grid.ends.any() and entrants.size >= _FEWEST else whole.first_rows
    if (rows := rows[~np.isnan(values[rows])]).size < _FEWEST:
        return state
    by_plant = np.ones(whole.n_plants)  # the mean weight, for one that has no row in the sample
    by_plant[observed.plants] = weights[observed.sample.first_rows]
    values, weights = values[rows], by_plant[whole.plant[rows]]
    if isinstance(state, AR1):
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2, weights=weights)
        return replace(state, initial=(mean, variance**0.5))
    index, size = grid.nearest(name, values), grid.points[name].size
    mass, plants = np.bincount(index, weights, size), np.bincount(index, minlength=size)
    return replace(state, initial=smoothed_shares(mass, plants))


def check_moves(observed: Observed, given: Collection[str]) -> list[Comparison]:
    """Refuse moves that the ``given`` laws rule out, or are far from."""
    _refuse_impossible(observed, given)
    _refuse_strays(observed)
    grid = observed.grid
    names = [
        x for x in given if isinstance(grid.states[x], AR1 | Markov) and grid.points[x].size > 1
    ]
    rows = np.flatnonzero(~np.isnan(sum(observed.before.values())))
    if not names or not rows.size or grid.n_alternatives * (rows.size + grid.size) > _MOST_COMPARED:
        return []
    before = {name: each[rows] for name, each in observed.before.items()}
    now = np.array([observed.now[name][rows] for name in names])
    made, plant = observed.flat(grid.choices, before=True)[rows], observed.sample.plant[rows]
    whole = grid.everywhere()
    levels = np.array([np.broadcast_to(whole.variables[x][0, 0], grid.shape) for x in names])
    expected = grid.at(before).read(grid.moves.expect(levels)[:, :, None])
    surprises = (now[:, None] - expected)[:, made, np.arange(rows.size)]
    sd = np.sqrt((surprises**2).mean(axis=1)) + 1e-9 * np.ptp(levels.reshape(len(names), -1), 1)
    losses = (((now[:, None] - expected) / sd[:, None, None]) ** 2).sum(axis=0)
    _refuse_swapped(grid, losses, made, names)
    found = []
    for name, surprise, value, size in zip(names, surprises, now, sd, strict=True):
        if name in grid.common or not (overall := before[name].std()) > 0:
            continue
        tolerance = max(size / 2, overall / 10)
        for j in np.flatnonzero(abs(np.bincount(made, surprise)) > tolerance * np.bincount(made)):
            gap = compare_mean("", surprise, 0.0, plant, where=made == j, tolerance=tolerance)
            if gap.gross:
                raise DataError(
                    f"After {_described(grid, j)}, {name} is on average {abs(gap.data):.3g} "
                    f"{'higher' if gap.data > 0 else 'lower'} than its law says, so the panel's "
                    f"moves are not the model's. Check the law, and when a row is recorded.{_KNOWN}"
                )
        place = (before[name] - before[name].mean()) / overall**2
        label = f"persistence of {name}"
        found.append(compare_mean(label, place * value, place * (value - surprise), plant))
    return found


def _described(grid: Grid, alternative: Any) -> str:
    return ", ".join(f"{name} = {x[alternative]:g}" for name, x in grid.alternatives.items())


def _refuse_impossible(observed: Observed, given: Collection[str]) -> None:
    grid, now, before = observed.grid, observed.now, observed.before
    follows = observed.whole.has_lag[observed.kept]
    if (ended := follows & grid.ends[observed.flat(grid.choices, before=True)]).any():
        raise RowError(
            f"A plant has a row after a choice that ends the problem, at "
            f"{observed.locate(next(iter(grid.choices)), ended)} (such rows: {ended.sum():,}). "
            "That choice belongs in its last row, and a plant that comes back needs a new id."
            + _KNOWN
        )
    for name, state in grid.states.items():
        wrong, why = np.zeros(follows.size, dtype=bool), "a constant cannot change"
        if isinstance(state, Constant):
            wrong = np.abs(now[name] - before[name]) > 1e-6 * np.abs(grid.points[name]).max()
        elif isinstance(state, Lagged):
            wrong = follows & (observed.nearest[name] != observed.flat([state.choice], before=True))
            why = f"it must equal the last period's {state.choice}"
        elif isinstance(state, Markov) and name in given and state.matrix is not None:
            if not any(map(grid.is_continuous, (name, *state.given))):
                rows, cell = _moves(name, state.given, observed)
                wrong[rows] = np.asarray(state.matrix).flat[cell] == 0
            why = "its law gives that move no probability"
        if wrong.any():
            row = wrong.argmax()
            after = ", ".join(f"{x} = {before[x][row]:g}" for x in grid.choices)
            raise RowError(
                f"The panel has impossible moves of {name} ({wrong.sum():,} of {follows.sum():,}). "
                f"At {observed.locate(name, wrong)} it went from {before[name][row]:g} to "
                f"{now[name][row]:g} after {after}, but {why}. Check that the transitions are in "
                "the choices' order, and that a row holds the state before its choice acts."
                + _KNOWN
            )


def _refuse_strays(observed: Observed) -> None:
    """One code for a missing value, such as -99, can take a fitted persistence to zero."""
    for name, state in observed.grid.states.items():
        if not isinstance(state, AR1) or state.common:
            continue
        values = observed.values[name]  # a row that is left out still starts a move
        low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95])
        squares = np.nan_to_num(values - middle) ** 2
        stray = squares > (_STRAY_DISTANCE * (high - low)) ** 2
        if high > low and squares[stray].sum() > _STRAY_SHARE * squares.sum():
            place = observed.whole.locate(observed.columns.get(name, name), stray)
            raise RowError(
                f"{name} is {values[stray][0]:g} at {place}, where 90% of rows lie from {low:.3g} "
                f"to {high:.3g}. Such rows ({stray.sum():,}) hold over a third of its variance, "
                "so they would set its law. Make codes for missing values NaN, and take the "
                f"log of a skewed amount.{_KNOWN}"
            )


def _refuse_swapped(grid: Grid, losses: Floats, made: Ints, names: list[str]) -> None:
    """If the laws are right, none foretells the moves after a choice better than its own does."""
    for j in range(len(losses)):
        if (own := losses.compress(made == j, axis=1)).shape[1] < _FEWEST:
            continue
        gains = own[j] - own
        clear = gains.mean(axis=1) > 4 * gains.std(axis=1) / own.shape[1] ** 0.5
        for k in np.flatnonzero(clear & (gains.mean(axis=1) > 1e-6) & ~grid.ends):
            mutual = losses[j, made == k].sum() < losses[k, made == k].sum()
            if not (mutual or own[k].sum() < own[j].sum() / 2):
                continue
            ours, theirs = _described(grid, j), _described(grid, k)
            raise DataError(
                f"After {ours}, the panel's {', '.join(names)} moves as the law of {theirs} says, "
                "and not as its own does. Check that the transitions are in the choices' order."
                + _KNOWN
            )
