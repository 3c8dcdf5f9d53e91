"""The equations of a dynamic panel and their instruments, from plain arrays.

    y[i,t] = a₁ y[i,t−1] + … + b'x[i,t] + year effect[t] + plant effect[i] + shock[i,t]

Arellano and Bond (1991) difference the plant effect away, and instrument with earlier levels.
Blundell and Bond (1998) add the equation in levels, instrumented with earlier differences.

There is one equation a year, of each kind. It is a list of *entries*, each one cell of a plant's
grid minus another. The grid holds a 0, a 1, and then each variable's value in each year.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from firmext.errors import DataError, EstimationError, SpecificationError
from firmext.records import Bools, Floats, Ints

#: These bound the memory: 128 MB for each weight, and 400 MB for the kernel's tile of plants.
_MOST_INSTRUMENTS = 4000
_MOST_ENTRIES = 200_000

Entry = tuple[int, int]
_ONE: Entry = (1, 0)
#: An instrument: the key of its column, which begins with its kind, and its entry.
_Instrument = tuple[tuple[Hashable, ...], Entry]


@dataclass(frozen=True)
class Variable:
    """A column of the model, with a value for each row: NaN where it is missing."""

    name: str
    values: Floats
    deepest_lag: int  #: among the regressors
    #: The lags of its level that instrument the differenced equation. None if it is strictly
    #: exogenous: each of its regressors is then its own instrument.
    instrument_lags: range | None

    @property
    def term_names(self) -> list[str]:
        """Its own name, and then each lag's."""
        return [f"L{lag}." * (lag > 0) + self.name for lag in range(self.deepest_lag + 1)]


@dataclass(frozen=True)
class Form:
    """Which equations and instruments to use."""

    system: bool = False
    time_effects: bool = True
    collapse: bool = False
    exogenous_in_levels: bool = False
    #: Whether instruments are measured from their year's mean, which frees them of their units.
    centre: bool = False


@dataclass(frozen=True)
class Equation:
    """One year's equation, in differences or in levels."""

    year: int
    differenced: bool
    entries: list[Entry]  #: its terms (the output, the regressors, 1), and then its instruments
    centres: Floats  #: what is taken off each entry
    loading: Floats  #: takes the terms to [y X]: the 1 stands for the constant and year effects
    columns: list[int]  #: where its instruments stand among those of the whole model


class Equations:
    """All the equations of a model. The output is the first variable.

    Rows are sorted by plant and year, and consecutive years are ``step`` apart. ``weights`` are
    by plant.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        plant: Ints,
        year: Ints,
        form: Form,
        *,
        step: int = 1,
        weights: Floats | None = None,
    ) -> None:
        self.variables, self.form, self._step = variables, form, step
        same_plant = plant[1:] == plant[:-1]
        follows = np.concatenate([[False], same_plant & (np.diff(year) == step)])
        #: Whether each row has the output and all the regressors.
        self.complete = in_levels = _complete(variables, follows)
        in_differences = in_levels & _earlier(in_levels, follows)
        if not in_differences.any():
            raise DataError(_too_short(variables, follows, step))
        #: Whether each row is an observation.
        self.used = in_levels if form.system else in_differences
        bounds = np.concatenate([[0], np.flatnonzero(~same_plant) + 1, [plant.size]])
        #: Each plant's first row and its last.
        self.plant_rows = np.column_stack([bounds[:-1], bounds[1:] - 1])
        self.weights = np.ones(len(self.plant_rows)) if weights is None else weights
        self._longest_life = int((year[bounds[1:] - 1] - year[bounds[:-1]]).max()) // step
        #: (variable, lag) of the output, and then of each regressor that has a slope.
        self.terms = [(i, lag) for i, v in enumerate(variables) for lag in range(v.deepest_lag + 1)]
        self.slopes = [name for each in variables for name in each.term_names][1:]

        self.period, years = pd.factorize(year, sort=True, size_hint=64)
        self.years, self.n_periods = years, len(years)
        self._means = np.zeros(2 + len(variables) * len(years))  # of each cell of the grid
        if form.centre:
            by_row = None if weights is None else weights[plant]
            means = [_means(each.values, self.period, len(years), by_row) for each in variables]
            self._means[2:] = np.concatenate(means)
        self._period_of = {each: period for period, each in enumerate(years.tolist())}
        self.observations = np.bincount(self.period[in_differences], minlength=len(years))
        differenced, levels = years[self.observations > 0], years[:0]
        if form.system:
            self.observations = np.bincount(self.period[in_levels], minlength=len(years))
            levels = years[self.observations > 0]
        with_effect = levels[1:] if form.system else differenced
        #: The years that have an effect. The other years are the base.
        self.effect_years = np.array(with_effect if form.time_effects else [], dtype=np.intp)
        #: The slopes, then the constant of system GMM, then the year effects.
        self.n_coefficients = len(self.slopes) + form.system + len(self.effect_years)

        self._columns: dict[tuple[Hashable, ...], int] = {}
        self.each: list[Equation] = []
        self._n_entries = 0
        for kind, chosen in ((True, differenced), (False, levels)):
            self.each += [self._equation(int(each), kind) for each in chosen]
        if not self._columns:
            raise EstimationError("The model has no instrument. Allow nearer instrument_lags.")

    @property
    def n_columns(self) -> int:
        """The number of instruments, before any is found to be redundant."""
        return len(self._columns)

    def added_by_system(self) -> Bools:
        """Which instruments are the differences that instrument the equation in levels."""
        return np.array([key[0] == "change" for key in self._columns])

    def earlier(self, distance: int, differenced: bool, earlier_differenced: bool) -> list[int]:
        """For each equation of one kind, which is that of another kind, some periods before.

        It is -1 if there is none, and for equations that are not of the first kind.
        """
        at = {e.year: at for at, e in enumerate(self.each) if e.differenced == earlier_differenced}
        return [
            at.get(e.year - distance * self._step, -1) if e.differenced == differenced else -1
            for e in self.each
        ]

    def _entry(self, index: int, year: int, differenced: bool) -> Entry:
        """A variable's level in a year, or its change from the period before."""
        cell = 2 + index * self.n_periods + self._period_of[year]
        return cell, cell - 1 if differenced else 0

    def _equation(self, year: int, differenced: bool) -> Equation:
        terms = [self._entry(i, year - lag * self._step, differenced) for i, lag in self.terms]
        instruments = [*self._lagged(year, differenced), *self._exogenous(terms, differenced)]
        # With the equation in levels, constants in the differenced one would say little new.
        if self.form.time_effects and differenced != self.form.system:
            instruments.append((("year", year), _ONE))
        elif not differenced:
            instruments.append((("constant",), _ONE))
        columns = [self._columns.setdefault(key, len(self._columns)) for key, _ in instruments]
        entries = [*terms, _ONE, *(entry for _, entry in instruments)]
        self._n_entries += len(entries)
        if self.n_columns > _MOST_INSTRUMENTS or self._n_entries > _MOST_ENTRIES:
            raise SpecificationError(
                f"With {self.n_periods:,} periods this model has far too many instruments to "
                "compute. Use fewer, with collapse=True and a limit such as instrument_lags=4."
            )
        # Changes have no units. With year effects they are centred too, so no deflator matters.
        centres = np.zeros(len(entries))
        for at, (key, (plus, minus)) in enumerate(instruments, len(terms) + 1):
            if key[0] == "level" or self.form.time_effects:
                centres[at] = self._means[plus] - self._means[minus]
        loading = self._loading(year, differenced)
        return Equation(year, differenced, entries, centres, loading, columns)

    def _lagged(self, year: int, differenced: bool) -> Iterator[_Instrument]:
        """Earlier levels for a differenced equation; one earlier change for one in levels."""
        when = None if self.form.collapse else year
        for index, variable in enumerate(self.variables):
            lags = variable.instrument_lags
            if lags and differenced:
                for earlier in self._period_of:
                    lag = (year - earlier) // self._step
                    if lag in lags and lag <= self._longest_life:
                        yield ("level", index, lag, when), self._entry(index, earlier, False)
            elif lags:
                earlier = year - (lags.start - 1) * self._step
                if earlier in self._period_of and earlier - self._step in self._period_of:
                    yield ("change", index, when), self._entry(index, earlier, True)

    def _exogenous(self, terms: list[Entry], differenced: bool) -> Iterator[_Instrument]:
        if differenced or self.form.exogenous_in_levels:
            for (index, lag), entry in zip(self.terms, terms, strict=True):
                if self.variables[index].instrument_lags is None:
                    yield ("itself", index, lag), entry

    def _loading(self, year: int, differenced: bool) -> Floats:
        size = len(self.terms)
        loading = np.eye(size + 1, 1 + self.n_coefficients)
        effects = (self.effect_years == year).astype(float)
        effects -= differenced * (self.effect_years == year - self._step)
        loading[size, size:] = [not differenced] * self.form.system + list(effects)
        return loading


def _means(values: Floats, period: Ints, size: int, weights: Floats | None) -> Floats:
    """Each period's mean. It is exact where all plants agree, so centring leaves true zeros."""
    if not (known := ~np.isnan(values)).all():
        values, period = values[known], period[known]
        weights = None if weights is None else weights[known]
    origin = np.zeros(size)
    origin[period] = values
    gaps = values - origin[period]
    sums = np.bincount(period, gaps if weights is None else gaps * weights, size)
    return origin + sums / np.bincount(period, weights, size).clip(1e-300)


def _earlier(flags: Bools, follows: Bools) -> Bools:
    """Whether the plant has a row one period earlier, and that row is flagged."""
    return follows & np.roll(flags, 1)


def _complete(variables: Sequence[Variable], follows: Bools) -> Bools:
    """Whether each row has the output and all the regressors."""
    complete = np.ones_like(follows)
    for variable in variables:
        known = ~np.isnan(variable.values)
        for _ in range(variable.deepest_lag):
            known &= _earlier(known, follows)
        complete &= known
    return complete


def _too_short(variables: Sequence[Variable], follows: Bools, step: int) -> str:
    deepest = max(variable.deepest_lag for variable in variables)
    longest = np.diff(np.flatnonzero(np.r_[~follows, True])).max()
    need = (
        f"Too few consecutive years: with lags up to {deepest} and one difference, a plant needs "
        f"{deepest + 2} in a row"
    )
    if longest >= deepest + 2:
        return f"{need}, and every such run has a missing value. Leave out a patchy column."
    if longest == 1:
        return (
            f"{need}, but no plant has two rows that are {step} apart in time. If the survey is "
            "held every second year, build the panel with time_step=2."
        )
    return f"{need}, but the longest run is {longest}. Use fewer lags, or a longer panel."
