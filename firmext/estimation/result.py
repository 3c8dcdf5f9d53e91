"""``Result``: what every estimator returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field
from typing import Any

import numpy as np
import pandas as pd
import scipy

from firmext import checks
from firmext._version import __version__
from firmext.disclosure import Disclosed
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation import display, hypotheses
from firmext.estimation.convergence import Convergence, convergence_table
from firmext.estimation.parameters import SCALES
from firmext.estimation.resampling import percentiles
from firmext.figures import Figure
from firmext.records import Floats


class Result(Disclosed):
    """Estimates, their uncertainty, and a record of how they were reached. It never changes.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : Series
        By parameter. A missing standard error is NaN, and the summary says why.
    cov : DataFrame
    cov_type : str
        How the covariance was computed.
    nobs : int
    converged : bool
        Whether every iteration behind the estimates met its tolerance.
    dropped : dict
        Rows left out, by reason.
    warnings : tuple of str
    specification : dict
        The model's column arguments under "columns", and the options of ``fit`` under "fit".
    data_hash : str or None
        SHA-256 of the numbers that the model read, to tell whether two fits saw the same data.
    firmext_version : str
        The version that computed the estimates.

    Examples
    --------
    >>> panel = fx.EntryGameEconomy(fixed_cost=[1.9, 1.6]).simulate(markets=500)
    >>> result = fx.EntryGame(panel, active=["firm1", "firm2"], size="size").fit()
    >>> result.params, result.conf_int(level=0.9)
    >>> result.wald("fixed_cost[firm1] = fixed_cost[firm2]")
    """

    title: str
    names: tuple[str, ...]
    estimates: Floats
    covariance: Floats
    cov_type: str
    nobs: int
    sample_plants: int | None = None  #: behind the estimates, for the disclosure rule
    #: Bootstrap estimates, a row a draw. With them, intervals are percentiles.
    draws: Floats | None = None
    failed_draws: int = 0  #: bootstrap draws with no estimate, which count as unbounded
    #: Of Student's t, by parameter, where an error rests on few years or clusters.
    degrees_of_freedom: Floats | None = None
    #: By name, the scale ("log", "share" or "correlation") on which an interval is symmetric.
    scales: dict[str, str] = field(default_factory=dict)
    convergence: dict[str, Convergence] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    #: Statements that are no cause for alarm, such as why a standard error is missing.
    notes: tuple[str, ...] = ()
    specification: dict[str, Any] = field(default_factory=dict)
    data_hash: str | None = None
    firmext_version: str = __version__

    @property
    def params(self) -> pd.Series:
        return self._by_parameter(self.estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        variances = np.diag(self.covariance)
        return self._by_parameter(np.sqrt(np.where(variances < 0, np.nan, variances)), "std_error")

    @property
    def tstats(self) -> pd.Series:
        return (self.params / self.std_errors).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        tails = scipy.special.stdtr(self._degrees(), -np.abs(self.tstats.to_numpy()))
        return self._by_parameter(2 * tails, "p")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self.covariance.copy(), list(self.names), list(self.names))

    @property
    def converged(self) -> bool:
        return all(record.converged for record in self.convergence.values())

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """``lower`` and ``upper`` bounds, which are infinite where the data set no limit.

        They are percentiles after a bootstrap. Otherwise they come from the standard errors, with
        Student's t where an error rests on few years or clusters.
        """
        if not 0 < checks.finite("level", level) < 1:
            raise SpecificationError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
        errors = self.std_errors.to_numpy()
        if self.draws is None:
            steps = np.outer(
                errors * scipy.special.stdtrit(self._degrees(), (1 + level) / 2), [-1, 1]
            )
            bounds = self.estimates[:, None] + steps
            for name, scale in self.scales.items():
                at = self.names.index(name)
                bounds[at] = [SCALES[scale].moved(self.estimates[at], step) for step in steps[at]]
        else:
            bounds = percentiles(self.draws[:, : errors.size], self.failed_draws, level).T
        bounds[np.isnan(errors)] = np.nan
        return pd.DataFrame(bounds, self.params.index, ["lower", "upper"])

    def wald(self, restrictions: str | Sequence[str]) -> pd.Series:
        """Test restrictions on the parameters, which need not be linear.

        Parameters
        ----------
        restrictions : str or list of str
            Equations in the parameters' names, such as ``"log(workers) + log(capital) = 1"``.
            Several, in a list or parted by commas, are tested jointly; ``"a = b = 0"`` is two.

        Returns
        -------
        Series
            The chi-square ``statistic``, its ``df`` and ``p``. Where the errors rest on few years
            or clusters, ``p`` is from the F distribution.
        """
        if not self.converged:
            raise EstimationError("The fit did not converge, so there are no estimates to test.")
        held = self.specification.get("fit", {}).get("fixed") or {}
        return hypotheses.wald(restrictions, self.params, self.covariance, self._degrees(), held)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result, by name."""
        return {"estimates": self._estimates_table(), **self._further_tables()}

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        tables = dict(self._tables())
        if self.dropped:
            tables["dropped"] = pd.Series(self.dropped).rename_axis("reason").to_frame("rows")
        if self.convergence:
            tables["convergence"] = convergence_table(self.convergence)
        return tables

    def figures(self) -> dict[str, Figure]:
        """Every figure of the result, by name."""
        return {}

    def summary(self) -> str:
        """The answer in a sentence, then the sample, the estimates, notes and warnings."""
        facts, table = self._facts(), self._estimates_table()
        width = max(map(len, facts)) + 2
        lines = display.opening(self.title, self._conclusion())
        lines += [display.paragraph(text, label.ljust(width)) for label, text in facts.items()]
        lines += ["", display.cells(table).rename_axis(None).to_string()]
        dropped = [f"{reason}: {count:,}" for reason, count in self.dropped.items()]
        sections = {
            "Definitions": display.defined(table, self._definitions()),
            "Rows left out": dropped,
            "Notes": self.notes,
            "Warnings": self.warnings,
        }
        for heading, items in sections.items():
            lines += display.bullets(heading, items)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        facts = [f"{label}: {text}" for label, text in self._facts().items()]
        table = self._estimates_table()
        notes = [*display.defined(table, self._definitions()), *self.notes]
        facts.insert(0, self._conclusion())
        return display.notebook_view(self.title, table, self.warnings, notes, facts)

    # What the package maketables reads. An attribute named bse would make it ignore these.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._estimates_table().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> object:
        """A statistic by maketables' own key, or by its label in the summary; None if unknown."""
        usual = {"N": self.nobs, "ll": getattr(self, "loglik", None), "se_type": self.cov_type}
        value = (self._raw_facts() | usual).get(key)
        return value.value if isinstance(value, display.Statistic) else value

    @property
    def __maketables_depvar__(self) -> str:
        output = self.specification.get("columns", {}).get("output")
        return output if isinstance(output, str) else self.title

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "ll"] if hasattr(self, "loglik") else ["N"]

    # What a model's result overrides, besides figures():

    def _answer(self) -> str:
        """What the estimates say, in a sentence built with ``_stated``."""
        return ""

    def _definitions(self) -> dict[str, str]:
        """The meaning and the units of parameters, and of the tables' rows and columns, by name."""
        return {}

    def _statistics(self) -> dict[str, object]:
        """Facts for the head of the summary, by label: text, numbers or ``display.Statistic``s."""
        return {}

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The model's own tables. None may hold a plant's id or row."""
        return {}

    def _tabulated(self) -> tuple[str, ...]:
        """Labels of statistics that a table has too, so that a report need not repeat them."""
        return ()

    def _captions(self) -> dict[str, str]:
        """A sentence or two for the report, by the name of a table or figure."""
        return {}

    def _stages(self) -> tuple[Result, ...]:
        """Earlier results that this one rests on, which the report shows too."""
        return ()

    def _conclusion(self) -> str:
        """The answer, or why there is none."""
        if self.converged:
            return self._answer()
        return "The fit did not converge. Any numbers are where it stopped, and are not estimates."

    def _stated(self, name: str, format: str = "{}") -> str:
        """An estimate for a sentence: "0.612 (95% interval 0.583 to 0.641)"."""
        ends = self.conf_int().loc[name].tolist()
        return display.stated(self.params[name], ends, "95% interval", format)

    def _raw_facts(self) -> dict[str, object]:
        facts = {"Observations": self.nobs, **self._statistics(), "Standard errors": self.cov_type}
        if self.convergence:
            facts["Converged"] = "yes" if self.converged else "NO"
        return facts

    def _facts(self) -> dict[str, str]:
        return {label: display.cell(value) for label, value in self._raw_facts().items()}

    def _estimates_table(self) -> pd.DataFrame:
        parts = [self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int()]
        columns = ["estimate", "std_error", "t", "p", "lower", "upper"]
        return pd.DataFrame(np.column_stack(parts), parts[0].index, columns)

    def _degrees(self) -> Floats:
        """Student's t with this many degrees of freedom is the normal, to rounding."""
        degrees = np.inf if self.degrees_of_freedom is None else self.degrees_of_freedom
        return np.fmin(degrees, np.full(len(self.names), 1e18))

    def _by_parameter(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self.names, name="parameter"), name=name, copy=True)
