"""The result of a dynamic panel regression."""

import math
from dataclasses import field

import numpy as np
import pandas as pd

from firmext.estimation import display
from firmext.estimation.result import Result
from firmext.records import PLANT_DATA, Bools, Floats, Ints, Record

#: How the summary names each row of ``tests``.
TEST_LABELS = {
    "sargan": "Sargan",
    "hansen": "Hansen",
    "hansen_one_step": "Hansen at step one",
    "difference_in_hansen": "Difference in Hansen",
    "ar1": "AR(1)",
    "ar2": "AR(2)",
    "wald": "Wald, slopes",
    "wald_time_effects": "Wald, year effects",
}


class PanelRows(Record):
    """What gives the fitted values when they are asked for, so that a fit does not pay for them."""

    index: pd.Index  #: of the user's frame
    positions: Ints  #: of the rows in it
    terms: tuple[tuple[Floats, int], ...]  #: the output and each regressor: a column, and its lag
    slopes: Floats
    complete: Bools
    period: Ints
    intercepts: Floats  #: by period
    run: Ints | None  #: by period: the runs whose constant differencing removed
    weights: Floats | None

    def table(self) -> pd.DataFrame:
        (output, _), *regressors = self.terms
        fitted = np.where(self.complete, self.intercepts[self.period], np.nan)
        for (values, lag), slope in zip(regressors, self.slopes, strict=True):
            fitted += slope * np.roll(values, lag)
        if self.run is not None:
            run = self.run[self.period]
            counted = self.complete * (1 if self.weights is None else self.weights)
            sums = np.bincount(run, np.nan_to_num(output - fitted) * counted)
            fitted += (sums / np.bincount(run, counted).clip(1e-300))[run]
        table = np.full((len(self.index), 2), np.nan)
        table[self.positions] = np.column_stack([fitted, output - fitted])
        return pd.DataFrame(table, self.index, ["fitted_values", "residuals"])


class DynamicPanelResult(Result):
    """The estimates of a dynamic panel, with its specification tests.

    Attributes
    ----------
    tests : DataFrame
        ``statistic``, ``df`` and ``p`` for each test. The summary says why any is missing.
    n_plants : int
        The plants that have an observation.
    n_instruments : int
        Without those that are empty or redundant.
    fitted_values, residuals : Series
        In levels, on the index of the user's frame, and NaN where a regressor or a lag is missing.
        They add up to the output. A residual is the plant effect plus the shock. Difference GMM
        has no constant, so there the fitted values take the one that centres the residuals.

    Examples
    --------
    >>> from firmext.models.dynamic_panel.demo import simulate
    >>> panel = fx.Panel(simulate(500, 6), entity="plant", time="year")
    >>> result = fx.DynamicPanel(panel, output="log(workers)", endogenous=["log(wage)"]).fit()
    >>> result.tests.loc[["hansen", "ar2"]]
    """

    tests: pd.DataFrame
    n_plants: int
    n_instruments: int
    rows: PanelRows | None = field(default=None, metadata=PLANT_DATA)

    @property
    def fitted_values(self) -> pd.Series | None:
        return self.rows.table()["fitted_values"] if self.rows else None

    @property
    def residuals(self) -> pd.Series | None:
        return self.rows.table()["residuals"] if self.rows else None

    def _statistics(self) -> dict[str, object]:
        main = self.tests.filter(["hansen", "difference_in_hansen", "ar1", "ar2"], axis=0)
        tests = {TEST_LABELS[name]: _describe(*row) for name, *row in main.itertuples()}
        return {"Plants": self.n_plants, "Instruments": self.n_instruments, **tests}

    def _answer(self) -> str:
        output, first = self.specification["columns"]["output"], self.names[0]
        if first == f"L1.{output}":
            return f"The coefficient of {output} on its own lag is {self._stated(first)}."
        return f"The coefficient of {output} on {first} is {self._stated(first)}."

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"tests": self.tests}

    def _tabulated(self) -> tuple[str, ...]:
        return tuple(TEST_LABELS.values())

    def _captions(self) -> dict[str, str]:
        return {
            "tests": "If the instruments are valid, the Hansen and AR(2) tests should not reject. "
            "AR(1) should, since differencing correlates neighbouring errors. Sargan's test needs "
            "shocks of one variance, and Hansen's does not."
        }


def _describe(statistic: float, df: float, pvalue: float) -> display.PValue | str:
    if math.isnan(statistic):
        return "unavailable (see the notes)"
    law = "z" if math.isnan(df) else f"chi2({df:.0f})"
    return display.PValue(pvalue, f"{law} = {statistic:,.2f}, p = {{:.4f}}")
