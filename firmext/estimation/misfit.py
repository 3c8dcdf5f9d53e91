"""A structural fit tests itself: statistics of the data, set beside the model's.

A gap is gross if it is both large, above the statistic's ``tolerance``, and beyond sampling error,
above four standard errors on at least ten plants. The first condition passes a useful model on a
census, where any test rejects; the second passes a true model on a small sample.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext.disclosure import count_plants
from firmext.errors import Diagnostic
from firmext.records import Bools, Floats, Ints

MISFIT = "misfit"  #: the code of the warning
TOLERANCE = 0.15  #: for a share or a probability, unless a model says otherwise
CAPTION = (
    "Statistics of the data beside the fitted model's. A gap is gross if it exceeds both the "
    "tolerance and four standard errors, on ten plants or more. One gross gap stops every "
    "counterfactual."
)
_STANDARD_ERRORS = 4.0
_FEWEST_PLANTS = 10
_MOST_QUOTED = 3
_COLUMNS = ("data", "model", "std_error", "tolerance", "gross")


class Comparison(NamedTuple):
    """One statistic. ``compare_mean`` builds it for a share or a mean."""

    name: str  #: as it reads in a sentence, such as "share of entrants that export"
    data: float
    model: float
    std_error: float  #: of the gap
    tolerance: float  #: the largest gap that is not economically large
    plants: int  #: in the statistic's sample
    #: For the disclosure rule, where fewer plants than that contribute, or one dominates.
    plants_behind: int | None = None

    @property
    def gross(self) -> bool:
        gap = abs(self.data - self.model)
        beyond = gap > self.tolerance and gap > _STANDARD_ERRORS * self.std_error
        return bool(beyond and self.plants >= _FEWEST_PLANTS)

    @property
    def behind(self) -> int:
        return self.plants if self.plants_behind is None else self.plants_behind


def compare_mean(
    name: str,
    values: ArrayLike,
    model: ArrayLike,
    plant: ArrayLike,
    *,
    where: ArrayLike = True,
    weights: ArrayLike = 1.0,
    amounts: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
) -> Comparison:
    """The mean of ``values`` over the rows ``where`` they are not NaN, clustered by ``plant``.

    ``model`` is the model's mean, or its expectation for each row. ``weights`` are sampling
    weights. ``amounts``, such as revenue, weigh rows too, and one plant may dominate them.
    """
    size = 1.0 if amounts is None else amounts
    values, model, plant, weight, where = np.broadcast_arrays(
        np.asarray(values, dtype=float), model, plant, np.multiply(weights, size), where
    )
    kept = np.ravel(where & ~np.isnan(values) & (weight > 0))
    if not kept.any():
        return Comparison(name, math.nan, math.nan, math.nan, tolerance, 0)
    rows = slice(None) if kept.all() else np.flatnonzero(kept)
    values, model, plant, weight = (
        each.reshape(-1)[rows] for each in (values, model, plant, weight)
    )
    weight = weight / weight.sum()
    data, fitted = float(weight @ values), float(weight @ model)
    variance = np.sum(np.bincount(plant, weight * (values - model - data + fitted)) ** 2)
    if values.min() >= 0 and values.max() <= 1:  # a few rows may all agree by accident
        middle = (data + fitted) / 2
        variance = max(variance, middle * (1 - middle) * (weight @ weight))
    behind = None
    if amounts is not None:
        whole, part = (count_plants(plant, amounts=each)[0] for each in (weight, weight * values))
        behind = int(min(whole, part or whole))
    plants = int(np.count_nonzero(np.bincount(plant)))
    return Comparison(name, data, fitted, math.sqrt(variance), tolerance, plants, behind)


def compare_shares(
    groups: Mapping[str, Bools], made: Floats, expected: Floats, first_rows: Ints, weights: Floats
) -> list[Comparison]:
    """``compare_mean`` for one choice in many groups of rows at once, which is much faster.

    ``made`` is zero or one in each row. Rows are sorted by plant, and begin at ``first_rows``.
    """
    weight = np.array(list(groups.values())) * weights
    mass, gaps = (np.add.reduceat(x, first_rows, 1) for x in (weight, weight * (made - expected)))
    total = np.fmax(mass.sum(axis=1), 1e-150)
    data, fitted = weight @ made / total, weight @ expected / total
    clustered = np.sum((gaps - mass * (data - fitted)[:, None]) ** 2, axis=1)
    middle = (data + fitted) / 2
    binomial = middle * (1 - middle) * np.einsum("gr,gr->g", weight, weight)
    errors, plants = np.sqrt(np.maximum(clustered, binomial)) / total, (mass > 0).sum(axis=1)
    return [
        Comparison(name, data[k], fitted[k], errors[k], TOLERANCE, int(plants[k]))
        for k, name in enumerate(groups)
    ]


class FitCheck:
    """The verdict on some comparisons. ``advice`` says what to try if the model fails them."""

    def __init__(self, comparisons: Iterable[Comparison], advice: str) -> None:
        self._comparisons = [each for each in comparisons if each.plants]
        self._advice = advice

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table as arrays, for a fit so quick that pandas would be much of its time."""
        return {"statistic": self._column("name")} | {name: self._column(name) for name in _COLUMNS}

    @property
    def counts(self) -> dict[str, np.ndarray]:
        """The plants behind ``columns``, for a result's ``plants_behind``."""
        return dict.fromkeys(_COLUMNS[:3], self._column("behind").astype(np.int64))

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns).set_index("statistic")

    @property
    def plants_behind(self) -> pd.DataFrame:
        """The same counts, for ``table``."""
        return pd.DataFrame(self.counts, pd.Index(self._column("name"), name="statistic"))

    @property
    def warnings(self) -> list[str]:
        """One warning if any gap is gross. It quotes the worst."""
        gross = [each for each in self._comparisons if each.gross]
        if not gross:
            return []
        gross.sort(key=lambda each: -abs(each.data - each.model) / each.tolerance)
        quoted = "; ".join(map(_quoted, gross[:_MOST_QUOTED]))
        more = f"; and {left} more" if (left := len(gross) - _MOST_QUOTED) > 0 else ""
        text = f"The fitted model is far from the data: {quoted}{more}. {self._advice}"
        return [Diagnostic(MISFIT, text)]

    def refusal(self, misfit: str = "refuse") -> str | None:
        """For ``Economy.refusal``, given the option ``misfit`` of ``fit``."""
        if misfit != "refuse" or not (found := self.warnings):
            return None
        return (
            f"{found[0]} A counterfactual would describe some other industry, so none is given. To "
            'see what this model implies all the same, fit it with misfit="warn".'
        )

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in self._comparisons])


def _quoted(gap: Comparison) -> str:
    if gap.behind < _FEWEST_PLANTS:
        return f"the {gap.name} is too {'high' if gap.model > gap.data else 'low'} in the model"
    return f"the {gap.name} is {gap.model:.2f} in the model and {gap.data:.2f} in the data"
