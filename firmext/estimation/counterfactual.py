"""``Counterfactual``: what every economy's experiment returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from firmext.estimation import display
from firmext.estimation.convergence import Convergence, convergence_table
from firmext.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from firmext.estimation.resampling import Draws


class Counterfactual(Record):
    """The outcome of an experiment on an economy, against its benchmark. It never changes.

    Attributes
    ----------
    frame : DataFrame
    lower, upper : DataFrame or None
        Bands around ``frame``, from ``result.counterfactual(..., draws=)``. Without them, the
        experiment takes the estimates as exact.
    draws, failed : int
        The draws of the estimates that were tried, and those of them that had no answer.
    converged : bool
    warnings : tuple of str
    """

    title: str
    frame: pd.DataFrame
    convergence: dict[str, Convergence] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    lower: pd.DataFrame | None = None
    upper: pd.DataFrame | None = None
    level: float | None = None
    draws: int = 0
    failed: int = 0

    @property
    def converged(self) -> bool:
        return all(record.converged for record in self.convergence.values())

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the experiment, by name."""
        tables = dict(self._tables())
        if self.lower is not None:
            tables |= {"lower_band": self.lower, "upper_band": self.upper}
        if self.convergence:
            tables["convergence"] = convergence_table(self.convergence)
        return tables

    def figures(self) -> dict[str, Figure]:
        """Every figure of the experiment, by name."""
        return {}

    def summary(self) -> str:
        """The main table as text, with the warnings."""
        lines = [self.title, "=" * len(self.title), display.cells(self._headline()).to_string()]
        lines += ["", display.paragraph(self._precision())]
        return "\n".join(lines + display.bullets("Warnings", self.warnings))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return display.notebook_view(
            self.title, self._headline(), self.warnings, [self._precision()]
        )

    def _precision(self) -> str:
        """Say how far the numbers allow for error in the estimates."""
        if self.level is None:
            return (
                "These numbers take the parameters as exact. For bands, give draws= to a result's "
                "counterfactual."
            )
        return (
            f"The bands (lower, upper) hold {100 * self.level:g}% of {self.draws - self.failed:,} "
            f"draws of the estimates; {self.failed:,} more draws failed."
        )

    def _shade(self, axes: Any, column: Hashable) -> None:
        """Shade a column's band, if there are bands, around the line that was plotted last."""
        if self.lower is not None and self.upper is not None and column in self.lower:
            band = self.lower.index, self.lower[column], self.upper[column]
            axes.fill_between(*band, color=axes.lines[-1].get_color(), alpha=0.15, linewidth=0)

    def _with_bands(
        self, like: pd.DataFrame, runs: Draws, level: float, held: Sequence[str]
    ) -> Self:
        """Add percentiles of the draws, each of which is ``like`` laid out in a row."""
        table = pd.DataFrame(runs.estimates)
        lower, upper = (
            pd.DataFrame(each.reshape(like.shape), like.index, like.columns)
            for each in table.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy(float)
        )
        warnings = runs.warnings("draws of the estimates", "the bands may be too narrow")
        if held:
            warnings.append(
                f"The bands take {', '.join(held)} as exact, for want of a standard error."
            )
        return dataclasses.replace(
            self,
            lower=lower,
            upper=upper,
            level=level,
            draws=len(table) + runs.n_failed,
            failed=runs.n_failed,
            warnings=(*self.warnings, *warnings),
        )

    # What a model's experiment overrides, besides figures():

    def _headline(self) -> pd.DataFrame:
        """The part of the frame that a summary shows."""
        return self.frame

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"outcome": self.frame}

    def _captions(self) -> dict[str, str]:
        """A sentence or two for the report, by the name of a table or figure."""
        return {}
