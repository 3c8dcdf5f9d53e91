"""Which rows the model uses, and the faults in the data that it refuses."""

import numpy as np

from firmext.data import Panel, Sample, select
from firmext.data.columns import describe_row
from firmext.errors import DataError
from firmext.models.exporters.specification import Roles
from firmext.records import Bools, Floats

#: Home sales within this share of revenue are zero, as single precision rounds by 6e-8.
_ROUNDING = 1e-6
_NEEDS = (
    "The model needs plants that sell at home in three consecutive years. If the survey is not "
    "yearly, build the panel with time_step=."
)


def check_cells(panel: Panel, roles: Roles) -> None:
    """Refuse values that no plant can have, naming the first row with one."""
    logs = [*roles.inputs, *roles.state, roles.proxy]
    sample = select(panel, [], [*roles.levels, *logs, *roles.status])

    def refuse(faulty: Bools, what: str, mend: str) -> None:
        if faulty.any():
            position = int(np.searchsorted(panel._rows, sample.rows[faulty].min()))
            row = describe_row(panel._frame, [*panel._entity, panel.time], position)
            raise DataError(f"{what} at {row} (such rows in all: {faulty.sum():,}). {mend}")

    blank = "Mend those rows, or leave the cell empty to have the row dropped."
    for name in (roles.revenue, *roles.exports, *roles.costs):
        refuse(sample[name] < 0, f"{name!r} is negative", blank)
    revenue, exports = sample[roles.revenue], total_exports(sample, roles)
    for name in roles.exports:
        if set(np.unique(sample[name][sample[name] > 0])) == {1}:
            raise DataError(
                f"{name!r} is only ever 0 or 1, but markups are identified by the share of sales "
                "that goes abroad. It must be the value of exports, in the currency of revenue. "
                "With export status alone, use ProductionFunction with that column in controls=."
            )
    refuse(
        exports > revenue * (1 + _ROUNDING),
        f"Exports ({' + '.join(roles.exports)}) exceed {roles.revenue!r}",
        f"Revenue must include exports, in the same currency and with the same deflator. {blank}",
    )
    producing = (revenue > 0) & np.isfinite(sample.matrix(roles.inputs)).all(axis=1)
    for quantity, cost in roles.inputs.items():
        refuse(producing & (sample[cost] == 0), f"{quantity!r} is used but {cost!r} is zero", blank)
    for name in roles.status:
        values = sample[name]
        refuse(
            np.isfinite(values) & (values != 0) & (values != 1),
            f"The status {name!r} is neither 0 nor 1",
            "Recode it as a dummy, such as 1 for a foreign share of a tenth or more.",
        )
    if roles.products:
        refuse(sample[roles.products] < 1, f"The count {roles.products!r} is below 1", blank)
    for name, sales in zip(roles.markups, [roles.revenue, *roles.exports], strict=False):
        refuse(
            (sample[name] < 1) & (sample[sales] > 0),
            f"The markup {name!r} is below 1",
            f"It must be price over marginal cost, such as 1.25. {blank}",
        )


def total_exports(sample: Sample, roles: Roles) -> Floats:
    return sample.matrix(roles.exports).sum(axis=1)


def with_costs(panel: Panel, roles: Roles) -> Sample:
    """The rows with home sales, exports and every variable input: all that the markup ratio needs.

    Their values include last year's statuses, from any row of the panel that has them.
    """
    needed = [roles.revenue, *roles.exports, *roles.inputs, *roles.costs, *roles.markups[:1]]
    optional = [*roles.state, roles.proxy, *roles.status, *roles.levels]
    sample = select(panel, needed, optional)
    lags = {last_year(name): panel.lag(name).to_numpy() for name in (*roles.exports, *roles.status)}
    within_panel = np.searchsorted(panel._rows, sample.rows)
    sample.values.update({name: values[within_panel] for name, values in lags.items()})

    at_home = total_exports(sample, roles) < sample[roles.revenue] * (1 - _ROUNDING)
    faults = {
        f"{roles.revenue} is zero": sample[roles.revenue] <= 0,
        "pure exporter: nothing is sold at home": ~at_home,
    }
    sample = sample.without(faults, advice=_NEEDS)
    for markup, sales in zip(roles.foreign_markup, roles.exports, strict=False):
        unknown = ~np.isfinite(sample[markup]) & (sample[sales] != 0)
        sample = sample.without({f"{markup} is missing for an exporter": unknown}, advice=_NEEDS)
    return sample


def with_states(sample: Sample, roles: Roles) -> Sample:
    """Those of ``with_costs`` that have every state variable and the proxy as well."""
    panel = sample.panel
    for name in filter(None, [*roles.state, roles.proxy, *roles.status, roles.products]):
        for reason, faulty in panel._column(name).faults.items():
            within_panel = np.searchsorted(panel._rows, sample.rows)
            sample = sample.without({reason: faulty[within_panel]}, advice=_NEEDS)
    lags = sample.matrix(map(last_year, (*roles.exports, *roles.status)))
    reason = "last year's status is unknown, as in a plant's first year"
    return sample.without({reason: ~np.isfinite(lags.sum(axis=1))}, advice=_NEEDS)


def last_year(name: str) -> str:
    return f"{name}, a year earlier"
