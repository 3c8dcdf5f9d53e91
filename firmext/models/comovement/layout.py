"""A panel of industries as matrices, with a row a year and a column a country's industry."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from firmext.data import Panel, columns, select
from firmext.errors import DataError, RowError, SpecificationError
from firmext.records import Bools, Floats, Ints

#: The name of the one country of a panel whose entity is the industry alone.
ONLY_COUNTRY = "all"
FEWEST_YEARS = 4
MEAN = "(mean)"

_MOST_CELLS = 50_000_000


class Layout:
    """Series are sorted by country and industry, whose codes are held as text."""

    def __init__(self, panel: Panel, arguments: Iterable[str]) -> None:
        self.sample = sample = select(panel, [], arguments)
        self.panel = panel
        if len(panel._entity) > 2:
            raise SpecificationError(
                "The panel's entity must be [country, industry], or the industry alone, but it is "
                f"{panel.entity}. Build the panel with those columns, in that order."
            )
        ids = [columns.require(panel._frame, name).iloc[sample.positions] for name in panel._entity]
        codes = [as_codes(each) for each in ids]
        codes = [np.full(len(sample), ONLY_COUNTRY, dtype=object), *codes][-2:]
        first = np.r_[True, (codes[0][1:] != codes[0][:-1]) | (codes[1][1:] != codes[1][:-1])]
        self.series = pd.MultiIndex.from_arrays(
            [each[first] for each in codes], names=["country", "industry"]
        )
        self.country, self.countries = pd.factorize(codes[0][first])
        self.industry, self.industries = pd.factorize(codes[1][first])
        self.periods: Ints = np.arange(sample.year.min(), sample.year.max() + 1, sample.step)
        self.years = np.array(sample.calendar.labels(self.periods))  #: as tables show them
        self.shape = (len(self.years), len(self.series))
        if self.shape[0] * self.shape[1] > _MOST_CELLS:
            raise DataError(
                f"{self.shape[1]:,} series over {self.shape[0]:,} periods would need "
                f"{self.shape[0] * self.shape[1] / 2**27:,.1f} GiB a column. This model is for "
                "industries: check entity= and time=."
            )
        self._cells = ((sample.year - self.periods[0]) // sample.step, np.cumsum(first) - 1)

    def matrix(self, argument: str) -> Floats:
        """A column argument, NaN where missing. Values that are there but unusable are refused."""
        if np.isnan(self.sample[argument]).any():
            column = self.panel._column(argument)
            for reason, name in column.invalid.items():
                if (faulty := column.faults[reason]).any():
                    row = self.panel._locate(name, int(faulty.argmax()))
                    raise RowError(
                        f"{argument} cannot be computed: {reason} at {row} (such rows in all: "
                        f"{faulty.sum():,}). Mend the value, or leave out that industry or those "
                        "years with where()."
                    )
        return self.arranged(self.sample[argument])

    def arranged(self, values: Floats) -> Floats:
        """Values for the sample's rows, as a matrix."""
        matrix = np.full((*self.shape, *values.shape[1:]), np.nan)
        matrix[self._cells] = values
        return matrix

    def by_row(self, matrix: Floats) -> Floats:
        return matrix[self._cells]

    def keys(self) -> pd.MultiIndex:
        """The country, industry and year of the sample's rows."""
        year, series = self._cells
        levels = [*map(self.series[series].get_level_values, (0, 1)), self.years[year]]
        return pd.MultiIndex.from_arrays(levels, names=["country", "industry", "year"])

    def labels(self, name: str) -> np.ndarray:
        """A column that has one value a series, such as its group, as text."""
        column = columns.require(self.panel._frame, name).iloc[self.sample.positions]
        codes, series = as_codes(column), self._cells[1]
        first = np.searchsorted(series, np.arange(self.shape[1]))
        faulty = column.isna().to_numpy() | (codes != codes[first][series])
        if faulty.any():
            row = self.sample.locate(name, faulty)
            raise RowError(
                f"Column {name!r} must have one value for each industry of a country, but is "
                f"empty or changes at {row}. Give that industry the same value in every year."
            )
        return codes[first]

    def name(self, series: int) -> str:
        country, industry = self.series[series]
        return f"industry {industry}" + ("" if country == ONLY_COUNTRY else f" of {country}")

    def common_years(self, known: Mapping[str, Bools], skipped: Bools | None = None) -> Ints:
        """The places of the years in which every series has all that is named in ``known``.

        Series may start and end in different years. A gap between those ends is refused, unless
        ``skipped`` marks the year as left out on purpose.
        """
        for what, mask in known.items():
            if not mask.any(axis=0).all():
                absent = np.flatnonzero(~mask.any(axis=0))
                raise DataError(
                    f"{what} is missing in every year for {self.name(absent[0])} (such series in "
                    f"all: {absent.size}). Fill it in, or leave those series out with where()."
                )
        usable = np.logical_and.reduce(list(known.values()))
        starts = np.max([mask.argmax(axis=0) for mask in known.values()], axis=0)
        ends = len(usable) - np.max([mask[::-1].argmax(axis=0) for mask in known.values()], axis=0)
        span = np.arange(starts.max(), ends.min())
        span = span if skipped is None else span[~skipped[span]]
        if span.size < FEWEST_YEARS:
            raise DataError(
                f"All series need growth rates for {FEWEST_YEARS} or more common years, but have "
                f"{span.size}: {self.name(starts.argmax())} starts in {self.years[starts.max()]}, "
                f"and {self.name(ends.argmin())} ends in {self.years[ends.min() - 1]}. Leave out "
                "the short series with where(), or add years."
            )
        for what, mask in known.items():
            if not mask[span].all():
                year, series = np.argwhere(~mask[span])[0]
                raise DataError(
                    f"{what} has a gap: {self.name(series)} lacks it in {self.years[span[year]]} "
                    f"(gaps in all: {(~usable[span]).sum():,}). Fill in the row, or use where() to "
                    "leave out that industry, or to keep the years on one side of the gap."
                )
        return span

    def left_out(self, used: Bools, known: Bools, unknown: str) -> dict[str, int]:
        """Rows that were not used, by reason. ``unknown`` says why a row may not be ``known``."""
        used, known = used[self._cells], known[self._cells]
        counts = {
            unknown: int((~known).sum()),
            "outside the years common to all series": int((known & ~used).sum()),
        }
        return self.sample.dropped | {reason: count for reason, count in counts.items() if count}


def as_codes(values: pd.Series) -> np.ndarray:
    """Codes as text, so that 20, 20.0 and "20" match."""
    places, distinct = pd.factorize(values, use_na_sentinel=False)
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in distinct.tolist()]
    return np.array([str(each) for each in plain], dtype=object)[places]


def labelled(name: str, *labels: str, country: str = ONLY_COUNTRY) -> str:
    """A parameter's name, as in "returns_to_scale[USA, durable=1]"."""
    shown = labels if country == ONLY_COUNTRY else (country, *labels)
    return f"{name}[{', '.join(shown)}]" if shown else name


def some(names: Sequence[object] | np.ndarray) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(str, names[:8])) + more


def period(years: np.ndarray) -> str:
    return f"{years[0]} to {years[-1]} ({len(years)})"


def is_flat(growth: Floats) -> Bools:
    """Which series are constant but for rounding."""
    return growth.std(axis=0) <= 1e-9 * np.abs(growth).max(axis=0)


def with_country_means(table: pd.DataFrame) -> pd.DataFrame:
    """A table by country and industry, with a row of means after each country's."""
    country, countries = pd.factorize(table.index.get_level_values(0))
    means = table.groupby(country).mean()
    means.index = pd.MultiIndex.from_product([countries, [MEAN]], names=table.index.names)
    order = np.argsort(np.r_[country, np.arange(len(countries))], kind="stable")
    return pd.concat([table, means]).iloc[order]
