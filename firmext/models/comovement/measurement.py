"""From accounts and options to an ``IndustryProductivityResult``."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from firmext.estimation import resampling
from firmext.models.comovement import tables
from firmext.models.comovement.accounts import Accounts
from firmext.models.comovement.intervals import Jackknife
from firmext.models.comovement.layout import ONLY_COUNTRY
from firmext.models.comovement.productivity_result import (
    ACCOUNTING,
    IndustryProductivityResult,
)
from firmext.models.comovement.slopes import Slopes
from firmext.records import Bools, Floats, Ints

_TITLES = {"labour": "Labour productivity growth", "multifactor": "Multifactor productivity growth"}


def measure(
    accounts: Accounts,
    specification: dict[str, Any],
    n_jobs: int | None,
    checkpoint: resampling.Checkpoint,
) -> IndustryProductivityResult:
    layout, options = accounts.layout, specification["fit"]
    method = options["method"]
    known = _needs(accounts, options)
    years = layout.common_years(known)
    usable = np.logical_and.reduce(list(known.values()))
    measures = accounts.measures(options["intermediates"], options["rescale"])
    fit: _Means | Slopes
    if method in ACCOUNTING:
        fit = _Means(accounts, measures[method][years])
    else:
        fit = Slopes(accounts, years, options)
        measures["estimated"] = np.full(layout.shape, np.nan)
        measures["estimated"][years] = fit.residuals
    name = method if method in ACCOUNTING else "estimated"
    parts = fit.describe()
    parts["warnings"] = [*accounts.warnings, *parts["warnings"]]

    if options["bootstrap"]:
        draws = resampling.replicate(
            partial(_on_drawn_years, fit, len(years)),
            size=len(parts["names"]),
            draws=options["bootstrap"],
            seed=options["seed"],
            n_jobs=n_jobs,
            checkpoint=checkpoint,
        )
        covariance = draws.covariance()
        covariance[np.isnan(parts["covariance"])] = np.nan
        parts["warnings"] += draws.warnings()
        parts |= {
            "covariance": covariance,
            "draws": draws.estimates,
            "freedom": None,
            "skewness": None,
            "cov_type": f"bootstrap of whole years, {len(draws.estimates):,} draws",
        }

    complete = {key: each[years] for key, each in measures.items()}
    complete = {key: each for key, each in complete.items() if np.isfinite(each).all()}
    parts["details"] = {
        "industries": _industries(accounts, years, complete),
        "volatility": tables.volatility(layout.series, complete),
        **parts["details"],
    }
    used, keys = np.isfinite(measures[name]), layout.keys()
    return IndustryProductivityResult(
        title=_TITLES.get(method, f"Productivity growth, estimated by {method.upper()}"),
        **parts,
        nobs=int(used.sum()),
        dropped=layout.left_out(used, usable, "a series' first year, or a value is missing"),
        specification=specification,
        data_hash=layout.sample.data_hash(),
        measure=name,
        years=layout.years[years],
        growth=layout.sample.on_frame(layout.by_row(measures[name]), "growth"),
        measures=pd.DataFrame({key: layout.by_row(x) for key, x in measures.items()}, keys),
        cost_shares=pd.DataFrame({k: layout.by_row(x) for k, x in accounts.shares.items()}, keys),
    )


class _Means:
    """Each country's mean growth. Years are the independent observations, not industries."""

    def __init__(self, accounts: Accounts, growth: Floats) -> None:
        self.countries, country = accounts.layout.countries, accounts.layout.country
        self.by_year = pd.DataFrame(growth.T).groupby(country).mean().to_numpy().T

    def on_years(self, years: Ints) -> Floats:
        return self.by_year[years].mean(axis=0)

    def describe(self) -> dict[str, Any]:
        return {
            "names": [
                "mean_growth" + ("" if country == ONLY_COUNTRY else f"[{country}]")
                for country in self.countries
            ],
            "estimates": self.by_year.mean(axis=0),
            **Jackknife.over_years(self.on_years, len(self.by_year)).fields(),
            "warnings": [],
            "details": {},
        }


def _on_drawn_years(fit: _Means | Slopes, n_years: int, generator: np.random.Generator) -> Floats:
    return fit.on_years(generator.integers(n_years, size=n_years))


def per_hour(method: str, form: str) -> bool:
    """Whether output is set against hours, and not against all inputs."""
    return method == "labour" or (method != "multifactor" and form != "all_inputs")


def _needs(accounts: Accounts, options: dict[str, Any]) -> dict[str, Bools]:
    """Where each thing that the method reads is known."""
    roles, method, form = accounts.roles, options["method"], options["form"]
    names = [roles.output]
    if form == "value_added" or not per_hour(method, form):
        names += roles.inputs
    if roles.hours and per_hour(method, form):
        names.append(roles.hours)
    if roles.utilisation and method not in ACCOUNTING:
        names.append(roles.utilisation)
    known = accounts.known(names)
    if method in ("3sls", "2sls"):
        layout = accounts.layout
        for name, values in accounts.instruments.items():
            unused = np.array([name not in accounts.instruments_of(c) for c in layout.countries])
            known[f"The instrument {name}"] = np.isfinite(values) | unused[layout.country]
    return known


def _industries(accounts: Accounts, years: Ints, measures: dict[str, Floats]) -> pd.DataFrame:
    """Each series' mean growth and cost shares, and its group."""
    growth = {f"{name}_growth": 100 * measures[name] for name in ACCOUNTING if name in measures}
    shares = {f"{name}_share": each[years] for name, each in accounts.shares.items()}
    means = {name: each.mean(axis=0) for name, each in (growth | shares).items()}
    table = tables.with_country_means(pd.DataFrame(means, accounts.layout.series))
    if accounts.groups is not None:
        table.insert(0, "group", pd.Series(accounts.groups, accounts.layout.series))
        table["group"] = table["group"].fillna("")
    return table
