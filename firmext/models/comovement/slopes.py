"""Returns to scale and utilisation in every country, with their tests and diagnostics."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from firmext import checks
from firmext.errors import EstimationError, concerning
from firmext.estimation.covariance import Covariance
from firmext.models.comovement.accounts import Accounts, GrowthOptions
from firmext.models.comovement.anderson_rubin import AndersonRubin
from firmext.models.comovement.jackknife import Jackknife
from firmext.models.comovement.layout import ONLY_COUNTRY, labelled
from firmext.models.comovement.system import System, covariance
from firmext.records import Floats, Ints

#: Jackknife intervals cover under 92% below these first-stage F statistics: that of the median
#: industry behind a slope, and that of the regressors' least predictable combination.
_WEAK, _JOINTLY_WEAK = 6, 3.5


class Slopes:
    """One system a country, fitted. It holds no panel, so that it can be sent to a worker."""

    def __init__(self, accounts: Accounts, years: Ints, options: GrowthOptions) -> None:
        layout, roles, fixed = accounts.layout, accounts.roles, options.fixed
        self.method, self.series, self.n_years = options.method, layout.series, len(years)
        outcome = accounts.output_growth(options.intermediates, options.rescale)
        if options.form == "all_inputs":
            regressors = {"returns_to_scale": accounts.weighted(list(roles.inputs))}
        else:
            regressors = {"hours": accounts.changes[str(roles.hours)]}
        if roles.utilisation:
            regressors["utilisation"] = accounts.changes[roles.utilisation]
        self.regressors = list(regressors)
        groups = np.zeros(layout.shape[1]) if accounts.groups is None else accounts.groups

        self.systems: dict[str, System] = {}
        #: By country: the names of its slopes, and the same without the country.
        self._names: dict[str, list[str]] = {}
        self._terms: dict[str, list[str]] = {}
        for code, country in enumerate(layout.countries):
            member = layout.country == code
            codes, group = np.unique(groups[member], return_inverse=True)
            labels = [[f"{roles.group}={each}"] if roles.group else [] for each in codes]
            slopes = [(name, *label) for label in labels for name in regressors]
            self._names[country] = names = [labelled(*each, country=country) for each in slopes]
            self._terms[country] = [labelled(*each) for each in slopes]
            instruments = None
            if self.method != "ols":
                columns = [accounts.instruments[name] for name in accounts.instruments_of(country)]
                instruments = _stacked(columns, years, member)
                if (instruments == instruments[:, :1]).all():
                    instruments = instruments[:, :1]
            held = np.array([fixed.get(name, np.nan) for name in names])
            stacked = _stacked([outcome, *regressors.values()], years, member)
            self.systems[country] = System(stacked[0], stacked[1:], instruments, group, held)
        self.names = [name for names in self._names.values() for name in names]
        checks.named_numbers("fixed", fixed, self.names)

        self.fits = []
        for country, system in self.systems.items():
            subject = "The system" if country == ONLY_COUNTRY else f"The system of {country}"
            with concerning(subject):
                self._require_years(system)
                self.fits.append(system.fit(self.method))
        self.values = np.concatenate([fit.slopes for fit in self.fits])
        self.residuals = np.vstack([fit.residuals for fit in self.fits]).T
        description = "classical, with shocks correlated across industries"
        self.classical = Covariance(covariance(self.fits), description)

    def on_years(self, years: Ints) -> Floats:
        fits = [system.on_years(years).fit(self.method) for system in self.systems.values()]
        return np.concatenate([fit.slopes for fit in fits])

    @cached_property
    def jackknife(self) -> Jackknife | None:
        """None if leaving out some year leaves a slope unidentified."""
        try:
            return Jackknife(self.on_years, self.n_years)
        except EstimationError:
            return None

    @cached_property
    def weak(self) -> dict[str, AndersonRubin]:
        """The test of each slope in the countries whose instruments are weak for any."""
        found: dict[str, AndersonRubin] = {}
        for (country, system), fit in zip(self.systems.items(), self.fits, strict=True):
            if system.instruments is None:
                continue
            tests, plain = system.anderson_rubin(fit.slopes), system.first_stage()[0]
            for place, test in tests.items():
                group, regressor = divmod(place, len(self.regressors))
                median = np.median(plain[regressor, system.group == group])
                if median < _WEAK or test.strength() < _JOINTLY_WEAK:
                    found |= {self._names[country][k]: each for k, each in tests.items()}
                    break
        return found

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {}
        if self.method != "ols":
            found = {"first_stage": self._first_stage(), "beside_ols": self._beside_ols()}
        found["leave_one_out"] = self._leave_one_out()
        if self.jackknife:
            columns = {
                "bias": (bias := self.jackknife.bias(self.values)),
                "less_bias": self.values - bias,
                "std_error": self.jackknife.covariance.errors,
                "classical_std_error": self.classical.errors,
            }
            table = pd.DataFrame(columns, pd.Index(self.names, name="parameter"))
            found["jackknife"] = table.dropna(subset="classical_std_error")
        return found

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

    def _beside_ols(self) -> pd.DataFrame:
        fits = [system.fit("ols") for system in self.systems.values()]
        columns = {
            self.method: self.values,
            "ols": np.concatenate([fit.slopes for fit in fits]),
            "ols_std_error": np.sqrt(np.diag(covariance(fits))),
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="parameter"))

    def _leave_one_out(self) -> pd.DataFrame:
        rows = []
        for country, system in self.systems.items():
            terms = self._terms[country]
            for industry in range(len(system.group)):
                rows.append(dict.fromkeys(terms, np.nan))
                with suppress(EstimationError):
                    slopes = system.without(industry).fit(self.method).slopes
                    rows[-1].update(zip(terms, slopes, strict=True))
        return pd.DataFrame(rows, self.series)

    def overidentification(self) -> pd.DataFrame | None:
        if self.method != "3sls":
            return None
        rows = []
        for system, fit in zip(self.systems.values(), self.fits, strict=True):
            assert system.instruments is not None
            df = len(system.instruments) * len(system.group) - np.isnan(system.fixed).sum()
            pvalue = scipy.special.chdtrc(df, fit.overidentification) if df else np.nan
            rows.append((fit.overidentification, df, pvalue))
        countries = pd.Index(list(self.systems), name="country")
        return pd.DataFrame(rows, countries, ["statistic", "df", "p"])


def _stacked(matrices: list[Floats], years: Ints, member: np.ndarray) -> Floats:
    """(matrices, a country's industries, years)."""
    shape = (len(matrices), int(member.sum()), len(years))
    return np.array([each[years][:, member].T for each in matrices]).reshape(shape)
