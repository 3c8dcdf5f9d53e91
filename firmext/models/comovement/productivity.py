"""``IndustryProductivity``: productivity growth from industry accounts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import scipy

from firmext.data import Panel
from firmext.errors import Diagnostic, SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.covariance import Covariance
from firmext.estimation.model import Inference, Model, Resampler
from firmext.estimation.weights import Weights
from firmext.models.comovement.accounts import ACCOUNTING, Accounts, GrowthOptions, Roles, distinct
from firmext.models.comovement.jackknife import Jackknife, skewness
from firmext.models.comovement.layout import Layout, labelled, with_country_means
from firmext.models.comovement.result import IndustryGroups, IndustryProductivityResult
from firmext.models.comovement.slopes import Slopes
from firmext.records import Floats, Ints

#: Annotated so that a study file does not take its countries, or its lags, for columns.
Instruments = Annotated[str | Sequence[str] | Mapping[str, Sequence[str]] | None, "instruments"]

#: A bias of this many standard errors, or errors too small by this factor, bring the coverage of
#: a 95% interval down to about 92%.
_MOST_BIAS, _MOST_UNDERSTATEMENT = 0.5, 1.15


class _Means:
    """Each country's mean growth. Years are the independent observations, not industries."""

    def __init__(self, layout: Layout, growth: Floats) -> None:
        self._by_year = pd.DataFrame(growth.T).groupby(layout.country).mean().to_numpy().T
        self.names = [labelled("mean_growth", country=each) for each in layout.countries]
        self.values, self.n_years = self._by_year.mean(axis=0), len(growth)
        self.jackknife = Jackknife(self.on_years, self.n_years)

    def on_years(self, years: Ints) -> Floats:
        return self._by_year[years].mean(axis=0)


class Measurement:
    """The accounts and their fit. Nothing iterates, so it is both the data and the estimate."""

    def __init__(self, accounts: Accounts, options: GrowthOptions) -> None:
        layout, known = accounts.layout, accounts.known(options)
        self.accounts, self.sample = accounts, layout.sample
        self.years = years = layout.common_years(known)  #: their places
        self.usable = np.logical_and.reduce(list(known.values()))
        self.measures = accounts.measures(options.intermediates, options.rescale)
        self.fit: _Means | Slopes
        if options.method in ACCOUNTING:
            self.fit = _Means(layout, self.measures[options.method][years])
        else:
            self.fit = Slopes(accounts, years, options)
            self.measures["estimated"] = np.full(layout.shape, np.nan)
            self.measures["estimated"][years] = self.fit.residuals
        self.values, self.convergence = self.fit.values, dict[str, Any]()


class IndustryProductivity(Model):
    """Productivity growth by country, industry and year, in the three ways of Vigfusson (2006).

    With d a yearly change, and dx the growth of the inputs weighted by their shares of total cost:

        labour          d output − d hours
        multifactor     d output − dx
        estimated       z in   d output = a + returns_to_scale dx + utilisation d proxy + z

    Parameters
    ----------
    panel : Panel
        Its entity is ``[country, industry]``, or the industry alone.
    output : str
        The log volume of gross output, such as "log(output_index)".
    inputs : dict, optional
        From each input's log volume to its cost, as in {"log(labour_index)": "wages"}.
    hours : str, optional
        Log hours worked.
    utilisation : str, optional
        The log of a proxy for how hard inputs are worked, such as energy or hours per worker.
    instruments : list of str, or dict, optional
        Demand shocks, used as they stand and not differenced. "L1.column" is a column's lag. A dict
        gives each country its own list.
    group : str, optional
        A column that sorts industries into groups with slopes of their own, such as durables.

    Examples
    --------
    >>> from firmext.models.comovement.demo import demo
    >>> panel = fx.Panel(demo()[0]["accounts.csv"], entity=["country", "industry"], time="year")
    >>> result = fx.IndustryProductivity(panel, output="log(output)", hours="log(hours)").fit()

    References
    ----------
    Vigfusson (2006); Zellner and Theil (1962); Anderson and Rubin (1949).
    """

    Options = GrowthOptions
    Groups = IndustryGroups

    def __init__(
        self,
        panel: Panel,
        *,
        output: str,
        inputs: Mapping[str, str] | None = None,
        hours: str | None = None,
        utilisation: str | None = None,
        instruments: Instruments = None,
        group: str | None = None,
    ) -> None:
        inputs = {} if inputs is None else inputs
        instruments = () if instruments is None else instruments
        roles = Roles(output, inputs, hours, utilisation, instruments, group)
        super().__init__(panel, asdict(roles))
        self._accounts = Accounts(panel, roles)

    def fit(
        self,
        *,
        method: str | None = None,
        form: str = "all_inputs",
        intermediates: str | Sequence[str] | None = None,
        rescale: bool = False,
        cov_type: str | None = None,
        fixed: Mapping[str, float] | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Measure productivity growth. Each country is a system of equations of its own.

        Parameters
        ----------
        method : {"labour", "multifactor", "3sls", "2sls", "ols"}, optional
            By default "3sls" with instruments, else "multifactor" with inputs, else "labour".
        form : {"all_inputs", "hours", "value_added"}
            "hours" estimates with the growth of hours in place of dx. "value_added" does too, and
            takes the intermediates out of output; it also applies to labour productivity.
        intermediates : list of str, optional
            For "value_added": the volumes, among the keys of ``inputs``, to take out.
        rescale : bool
            Divide the growth of value added by one less the intermediates' share.
        cov_type : {"jackknife", "classical"}, optional
            By default the jackknife, with Anderson-Rubin sets where instruments are weak. Name one
            to have it alone. The jackknife leaves out each year, and stretches the intervals by the
            bias that it finds. The textbook's errors need hundreds of years.
        fixed : dict, optional
            Slopes to hold, such as {"returns_to_scale[USA]": 1}.
        bootstrap : int, optional
            Take errors from this many draws of whole years instead. They too need many years.
        seed, n_jobs, checkpoint
            The bootstrap's seed, its number of workers, and a folder that keeps finished draws.
        by : str or list of str, optional
            Fit each group on its own rows. With the country, each keeps all of its own years.

        Returns
        -------
        IndustryProductivityResult
            Pass it to ``Comovement``. Its parameters are the slopes, or for "labour" and
            "multifactor" each country's mean growth.

        Raises
        ------
        DataError
            If a series has a gap, or the series share too few years.
        EstimationError
            If the slopes are not identified, or the years are too few for the method.
        """
        roles = self._accounts.roles
        if method is None:
            method = "3sls" if roles.instruments else "multifactor" if roles.inputs else "labour"
        return self._run(locals())

    def _prepare(self, panel: Panel, options: GrowthOptions) -> Measurement:
        roles, method, form = self._accounts.roles, options.method, options.form
        distinct("intermediates", options.intermediates, list(roles.inputs))
        needs = ["hours" if options.per_hour else "inputs"]
        for role in needs + ["instruments"] * (method in ("3sls", "2sls")):
            if not getattr(roles, role):
                raise SpecificationError(
                    f"method={method!r} with form={form!r} needs {role}=. Give it to the model."
                )
        accounts = self._accounts if panel is self._panel else Accounts(panel, roles)
        return Measurement(accounts, options)

    @classmethod
    def _estimate(cls, data: Any, options: Any, weights: Weights, start: Any = None) -> Any:
        return data

    def _resampler(self, data: Measurement, estimate: Any, options: Any) -> Resampler:
        return partial(_on_drawn_years, data.fit)

    def _covariance(
        self, data: Measurement, estimate: Any, options: GrowthOptions, weights: Weights
    ) -> Covariance:
        fit = data.fit
        if isinstance(fit, _Means):
            return fit.jackknife.covariance
        jackknife = options.cov_type != "classical" and fit.jackknife
        found = jackknife.covariance if jackknife else fit.classical
        if options.cov_type or not fit.weak:
            return found
        # Errors are widened to reach the far end of each set, so that no Wald test claims more.
        stretch, errors = np.ones(len(fit.names)), found.errors
        for name, test in fit.weak.items():
            at = fit.names.index(name)
            reach = np.abs(np.array(test.bounds(0.95)) - fit.values[at]).max()
            stretch[at] = max(reach / scipy.special.ndtri(0.975) / errors[at], 1)
        matrix = found.matrix * np.outer(stretch, stretch)
        matrix[np.isinf(matrix) & ~np.eye(len(matrix), dtype=bool)] = np.nan
        return Covariance(matrix, f"{found.description}; Anderson-Rubin where instruments are weak")

    def _report(
        self, data: Measurement, estimate: Any, options: GrowthOptions, inference: Inference
    ) -> IndustryProductivityResult:
        accounts, fit, years, measures = data.accounts, data.fit, data.years, data.measures
        layout, method, keys = accounts.layout, options.method, accounts.layout.keys()
        name = method if method in ACCOUNTING else "estimated"
        complete = {key: x[years] for key, x in measures.items() if np.isfinite(x[years]).all()}
        details = {
            "industries": _industries(accounts, years, complete),
            "volatility": _volatility(layout.series, complete),
        }
        own: dict[str, Any] = {"warnings": accounts.warnings}
        if draws := inference.draws:
            own["cov_type"] = f"bootstrap of whole years ({draws.count:,} draws)"
        elif fit.jackknife and (options.cov_type != "classical" or isinstance(fit, _Means)):
            own |= {"freedom": fit.jackknife.df, "skewness": skewness(fit.jackknife.values)}
        if isinstance(fit, Slopes):
            details |= fit.tables()
            own |= _about_slopes(fit, options, details, accounts.warnings)
        used = np.isfinite(measures[name])
        return inference.result(
            IndustryProductivityResult,
            title=ACCOUNTING.get(method, f"Productivity growth, estimated by {method.upper()}"),
            names=fit.names,
            nobs=int(used.sum()),
            dropped=layout.left_out(
                used, data.usable, "a series' first year, or a value is missing"
            ),
            measure=name,
            years=layout.years[years],
            growth=layout.sample.on_frame(layout.by_row(measures[name]), "growth"),
            measures=pd.DataFrame({key: layout.by_row(x) for key, x in measures.items()}, keys),
            cost_shares=pd.DataFrame(
                {k: layout.by_row(x) for k, x in accounts.shares.items()}, keys
            ),
            details=details,
            **own,
        )


def _on_drawn_years(fit: _Means | Slopes, _: Weights, generator: np.random.Generator) -> Floats:
    return fit.on_years(generator.integers(fit.n_years, size=fit.n_years))


def _about_slopes(
    fit: Slopes, options: GrowthOptions, tables: dict[str, pd.DataFrame], earlier: list[str]
) -> dict[str, Any]:
    """The fields of a result that only estimated slopes have."""
    own: dict[str, Any] = {"overidentification": fit.overidentification()}
    warnings = [*earlier]
    notes = [f"{name} is fixed, so has no standard error." for name in options.fixed]
    if fit.weak and (options.cov_type or options.bootstrap):
        text = "Instruments are weak, so these intervals cover too seldom. Leave out cov_type= "
        warnings.append(Diagnostic("weak_instruments", text + "and bootstrap= for ones that hold."))
    elif fit.weak:
        own["anderson_rubin"] = fit.weak
        notes.append(
            "Instruments are weak (see tables()['first_stage']), so the estimates lean towards "
            "those of OLS. Intervals and p-values are Anderson and Rubin's, which do not: an "
            "interval may be unbounded, or leave its estimate out."
        )
    if fit.jackknife is None:
        text = "The slopes rest on a single year, so there is no jackknife, and their intervals "
        warnings.append(Diagnostic("single_year", text + "may be far too narrow."))
    elif options.cov_type != "classical" and not options.bootstrap:
        own["bias"] = fit.jackknife.bias(fit.values)
        if len(own.get("anderson_rubin", ())) + len(options.fixed) < len(fit.names):
            notes.append("Intervals allow for each slope's bias. See tables()['jackknife'].")
    elif (errors := tables["jackknife"]["classical_std_error"]).all():
        bias, factor = (
            (tables["jackknife"][x] / errors).abs().max() for x in ("bias", "std_error")
        )
        if bias >= _MOST_BIAS or factor >= _MOST_UNDERSTATEMENT:
            warnings.append(
                f"These intervals cover too seldom with {fit.n_years} years: leaving out each year "
                f"shows biases of up to {bias:.1f} classical standard errors, and errors up to "
                f"{factor:.1f} times as large. Leave out cov_type= and bootstrap=."
            )
    return own | {"warnings": warnings, "notes": notes}


def _industries(accounts: Accounts, years: Ints, measures: dict[str, Floats]) -> pd.DataFrame:
    """Each series' mean growth and cost shares, and its group."""
    growth = {f"{name}_growth": 100 * measures[name] for name in ACCOUNTING if name in measures}
    shares = {f"{name}_share": each[years] for name, each in accounts.shares.items()}
    means = {name: each.mean(axis=0) for name, each in (growth | shares).items()}
    table = with_country_means(pd.DataFrame(means, accounts.layout.series))
    if accounts.groups is not None:
        table.insert(0, "group", pd.Series(accounts.groups, accounts.layout.series))
        table["group"] = table["group"].fillna("")
    return table


def _volatility(series: pd.MultiIndex, measures: Mapping[str, Floats]) -> pd.DataFrame:
    sds = {name: 100 * each.std(axis=0, ddof=1) for name, each in measures.items()}
    columns = {f"{name}_sd": each for name, each in sds.items()}
    base = series[0][0]
    abroad = series.get_level_values(0) != base
    partner = series.get_indexer([(base, industry) for _, industry in series])
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, each in sds.items():
            if name != "multifactor" and "multifactor" in sds:
                columns[f"{name}_to_multifactor"] = each / sds["multifactor"]
        for name, each in sds.items():
            if abroad.any():
                ratios = each / each[partner]
                columns[f"{name}_to_{base}"] = np.where(abroad & (partner >= 0), ratios, np.nan)
    return with_country_means(pd.DataFrame(columns, series))
