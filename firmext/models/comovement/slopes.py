"""Returns to scale and utilisation in every country, with their tests and diagnostics."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from firmext import checks
from firmext.errors import EstimationError, concerning
from firmext.models.comovement.accounts import Accounts
from firmext.models.comovement.intervals import Jackknife
from firmext.models.comovement.layout import ONLY_COUNTRY
from firmext.models.comovement.system import System, covariance
from firmext.records import Floats, Ints

#: Staiger and Stock's (1997) rule of thumb for the first-stage F statistic.
_WEAK = 10
#: A bias of this many standard errors, or errors too small by this factor, bring the coverage of
#: a 95% interval down to about 92%.
_MOST_BIAS, _MOST_UNDERSTATEMENT = 0.5, 1.15
_OFF_CENTRE = (
    "Intervals and p-values allow for each slope's bias, so an interval is not centred on its "
    "estimate. See tables()['jackknife']."
)


class Slopes:
    """One system a country, fitted. It holds no panel, so that it can be sent to a worker."""

    def __init__(self, accounts: Accounts, years: Ints, options: dict[str, Any]) -> None:
        layout, roles = accounts.layout, accounts.roles
        self.method, self.series, self.n_years = options["method"], layout.series, len(years)
        self.by_jackknife = options["cov_type"] == "jackknife" and not options["bootstrap"]
        if options["form"] == "all_inputs":
            regressors = {"returns_to_scale": accounts.weighted(list(roles.inputs))}
        else:
            regressors = {"hours": accounts.changes[str(roles.hours)]}
        if roles.utilisation:
            regressors["utilisation"] = accounts.changes[roles.utilisation]
        self.regressors = list(regressors)
        outcome = accounts.output_growth(options["intermediates"], options["rescale"])
        groups = np.zeros(layout.shape[1]) if accounts.groups is None else accounts.groups

        self.labels: dict[str, list[str]] = {}  #: of each country's groups
        members = {country: layout.country == c for c, country in enumerate(layout.countries)}
        for country, member in members.items():
            where = [country] * (country != ONLY_COUNTRY)
            self.labels[country] = [
                ", ".join(where + [f"{roles.group}={group}"] * bool(roles.group))
                for group in np.unique(groups[member])
            ]
        self.names = [name for country in members for name in self._names(country)]
        options["fixed"] = self.fixed = checks.named_numbers("fixed", options["fixed"], self.names)

        self.systems: dict[str, System] = {}
        for country, member in members.items():
            instruments = None
            if self.method != "ols":
                columns = [accounts.instruments[name] for name in accounts.instruments_of(country)]
                instruments = _stacked(columns, years, member)
                if (instruments == instruments[:, :1]).all():
                    instruments = instruments[:, :1]
            self.systems[country] = System(
                outcome[years][:, member].T,
                _stacked(list(regressors.values()), years, member),
                instruments,
                np.unique(groups[member], return_inverse=True)[1],
                np.array([self.fixed.get(name, np.nan) for name in self._names(country)]),
            )
        self.fits = []
        for country, system in self.systems.items():
            with concerning(_subject(country)):
                self._require_years(system)
                self.fits.append(system.fit(self.method))
        self.residuals = np.vstack([fit.residuals for fit in self.fits]).T

    def on_years(self, years: Ints) -> Floats:
        fits = [system.on_years(years).fit(self.method) for system in self.systems.values()]
        return np.concatenate([fit.slopes for fit in fits])

    def describe(self) -> dict[str, Any]:
        """The result's fields."""
        estimates = np.concatenate([fit.slopes for fit in self.fits])
        variances = covariance(self.fits)
        details: dict[str, pd.DataFrame] = {}
        warnings: list[str] = []
        notes = [f"{name} is fixed, so has no standard error." for name in self.fixed]
        if self.method != "ols":
            details["first_stage"] = self._first_stage()
            details["beside_ols"] = self._beside_ols(estimates)
            serious, remarks = self._weak(details["first_stage"])
            (warnings if serious else notes).extend(remarks)
        details["leave_one_out"] = self._leave_one_out()
        fields: dict[str, Any] = {
            "names": self.names,
            "estimates": estimates,
            "covariance": variances,
            "cov_type": "classical, with shocks correlated across industries",
            "warnings": warnings,
            "notes": notes,
            "details": details,
            "overidentification": self._overidentification(),
        }
        try:
            jackknife = Jackknife.over_years(self.on_years, self.n_years)
        except EstimationError as error:
            warnings.append(
                "The slopes rest on a single year, so there is no jackknife, and their intervals "
                f"may be far too narrow. Without that year: {error}"
            )
            return fields
        details["jackknife"] = table = self._bias_table(jackknife, estimates, variances)
        if not self.by_jackknife:
            warnings += self._doubts(table)
            return fields
        return fields | {
            **jackknife.fields(),
            "covariance": np.where(np.isnan(variances), np.nan, jackknife.covariance()),
            "bias": jackknife.bias(estimates),
            "notes": [*notes, _OFF_CENTRE],
        }

    def _names(self, country: str) -> list[str]:
        labels = [f"[{label}]" if label else "" for label in self.labels[country]]
        return [regressor + label for label in labels for regressor in self.regressors]

    def _require_years(self, system: System) -> None:
        n_industries = len(system.group)
        count = 0 if system.instruments is None else len(system.instruments)
        if system.instruments is not None and not count:
            raise EstimationError("It has no instruments. List some, or use method='ols'.")
        if self.n_years < count + 3:
            raise EstimationError(
                f"{count} instruments need {count + 3} years or more, but there are "
                f"{self.n_years}. Use fewer instruments."
            )
        if self.method == "3sls" and self.n_years < n_industries + 2:
            raise EstimationError(
                f"3SLS on {n_industries} industries needs {n_industries + 2} years or more, but "
                f"there are {self.n_years}. Use method='2sls'."
            )

    def _first_stage(self) -> pd.DataFrame:
        parts = []
        for system in self.systems.values():
            assert system.instruments is not None
            count, columns = len(system.instruments), {}
            for name, plain, given in zip(self.regressors, *system.first_stage(), strict=True):
                columns[f"{name}_F"] = plain
                columns[f"{name}_p"] = scipy.special.fdtrc(count, self.n_years - count - 1, plain)
                if len(self.regressors) > 1:
                    columns[f"{name}_conditional_F"] = given
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts).set_axis(self.series)

    def _weak(self, table: pd.DataFrame) -> tuple[bool, list[str]]:
        """Whether some slope rests on weak instruments, and what to say of any low F."""
        statistics = table[[f"{name}_F" for name in self.regressors]]
        weak = statistics.to_numpy() < _WEAK
        count = f"{weak.sum()} of {weak.size} first-stage F statistics are below {_WEAK}"
        groups = np.concatenate([system.group for system in self.systems.values()])
        medians = statistics.groupby([self.series.get_level_values(0), groups]).median()
        lowest = medians.min(axis=None)
        if not lowest < _WEAK:
            return False, [f"{count}, but no slope's median is."] * bool(weak.any())
        return True, [
            f"Instruments are weak: {count}, and for one slope their median is {lowest:.1f}. The "
            "weaker they are, the more the slopes lean towards those of OLS, and the less often "
            "their intervals cover."
        ]

    def _bias_table(
        self, jackknife: Jackknife, estimates: Floats, classical: Floats
    ) -> pd.DataFrame:
        """Many instruments bias the slopes by an amount that the jackknife largely removes."""
        columns = {
            "bias": jackknife.bias(estimates),
            "less_bias": estimates - jackknife.bias(estimates),
            "std_error": np.sqrt(np.diag(jackknife.covariance())),
            "classical_std_error": np.sqrt(np.diag(classical)),
        }
        table = pd.DataFrame(columns, pd.Index(self.names, name="parameter"))
        return table.dropna(subset="classical_std_error")

    def _doubts(self, jackknife: pd.DataFrame) -> list[str]:
        errors = jackknife["classical_std_error"]
        if errors.empty or not errors.all():
            return []
        bias, factor = ((jackknife[name] / errors).abs().max() for name in ("bias", "std_error"))
        if bias < _MOST_BIAS and factor < _MOST_UNDERSTATEMENT:
            return []
        return [
            f"These intervals cover too seldom with {self.n_years} years: leaving out each year "
            f"shows biases of up to {bias:.1f} classical standard errors, and errors up to "
            f"{factor:.1f} times as large. Prefer cov_type='jackknife', without a bootstrap."
        ]

    def _beside_ols(self, estimates: Floats) -> pd.DataFrame:
        fits = [system.fit("ols") for system in self.systems.values()]
        columns = {
            self.method: estimates,
            "ols": np.concatenate([fit.slopes for fit in fits]),
            "ols_std_error": np.sqrt(np.diag(covariance(fits))),
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="parameter"))

    def _leave_one_out(self) -> pd.DataFrame:
        rows = []
        for country, system in self.systems.items():
            names = [name.replace(f"[{country}]", "") for name in self._names(country)]
            names = [name.replace(f"[{country}, ", "[") for name in names]
            for industry in range(len(system.group)):
                try:
                    slopes = system.without(industry).fit(self.method).slopes
                except EstimationError:
                    slopes = np.full(len(names), np.nan)
                rows.append(dict(zip(names, slopes, strict=True)))
        return pd.DataFrame(rows, self.series)

    def _overidentification(self) -> pd.DataFrame | None:
        if self.method != "3sls":
            return None
        rows = []
        for system, fit in zip(self.systems.values(), self.fits, strict=True):
            assert system.instruments is not None
            freedom = len(system.instruments) * len(system.group) - np.isnan(system.fixed).sum()
            pvalue = scipy.special.chdtrc(freedom, fit.overidentification) if freedom else np.nan
            rows.append((fit.overidentification, freedom, pvalue))
        countries = pd.Index(list(self.systems), name="country")
        return pd.DataFrame(rows, countries, ["statistic", "df", "p"])


def _stacked(matrices: list[Floats], years: Ints, member: np.ndarray) -> Floats:
    """(matrices, a country's industries, years)."""
    shape = (len(matrices), int(member.sum()), len(years))
    return np.array([each[years][:, member].T for each in matrices]).reshape(shape)


def _subject(country: str) -> str:
    return "The system" if country == ONLY_COUNTRY else f"The system of {country}"
