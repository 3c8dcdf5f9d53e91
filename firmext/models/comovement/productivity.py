"""``IndustryProductivity``: productivity growth from industry accounts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Annotated, Any

from firmext import checks
from firmext.data import Panel
from firmext.errors import SpecificationError, announce
from firmext.estimation import resampling
from firmext.estimation.groups import Groups
from firmext.kernels import runtime
from firmext.models.comovement.accounts import Accounts, distinct, read_roles
from firmext.models.comovement.measurement import measure, per_hour
from firmext.models.comovement.productivity_result import ACCOUNTING, IndustryProductivityResult

#: Annotated so that a study file does not take its countries, or its lags, for columns.
Instruments = Annotated[str | Sequence[str] | Mapping[str, Sequence[str]] | None, "instruments"]


class IndustryProductivity:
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
    """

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
        roles = read_roles(output, inputs, hours, utilisation, instruments, group)
        self._accounts = Accounts(panel, roles)

    def fit(
        self,
        *,
        method: str | None = None,
        form: str = "all_inputs",
        intermediates: str | Sequence[str] | None = None,
        rescale: bool = False,
        cov_type: str = "jackknife",
        fixed: Mapping[str, float] | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: resampling.Checkpoint = None,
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
        cov_type : {"jackknife", "classical"}
            The slopes' errors. The jackknife leaves out each year, and stretches the intervals by
            the bias that it finds. The textbook's errors need hundreds of years.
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
        options: dict[str, Any] = {
            "method": checks.one_of("method", method, (*ACCOUNTING, "3sls", "2sls", "ols")),
            "form": checks.one_of("form", form, ("all_inputs", "hours", "value_added")),
            "intermediates": distinct("intermediates", intermediates, list(roles.inputs)),
            "rescale": checks.flag("rescale", rescale),
            "cov_type": checks.one_of("cov_type", cov_type, ("jackknife", "classical")),
            "fixed": fixed,
            "bootstrap": resampling.bootstrap_draws(bootstrap),
            "seed": checks.whole("seed", seed, least=0),
        }
        self._check(options)

        def run(accounts: Accounts) -> IndustryProductivityResult:
            specification = {"columns": asdict(roles), "fit": dict(options)}
            with runtime.serial_blas:
                return measure(accounts, specification, n_jobs, checkpoint)

        panel = self._accounts.layout.panel
        result = (
            run(self._accounts)
            if by is None
            else Groups.from_panel(panel, by, lambda group: run(Accounts(group, roles)))
        )
        announce(result.warnings)
        return result

    def _check(self, options: dict[str, Any]) -> None:
        """Refuse options that do not go together, or that lack their columns."""
        roles, method, form = self._accounts.roles, options["method"], options["form"]
        if (form == "value_added") != bool(options["intermediates"]):
            raise SpecificationError(
                "form='value_added' and intermediates= go together. Give both, with the volumes to "
                "take out of output, or neither."
            )
        if options["rescale"] and form != "value_added":
            raise SpecificationError("rescale=True needs form='value_added'.")
        if method in ACCOUNTING and (form == "hours" or options["fixed"]):
            raise SpecificationError(
                f"method={method!r} estimates no slopes, so takes neither form='hours' nor fixed=."
            )
        needs = ["hours" if per_hour(method, form) else "inputs"]
        for role in needs + ["instruments"] * (method in ("3sls", "2sls")):
            if not getattr(roles, role):
                raise SpecificationError(
                    f"method={method!r} with form={form!r} needs {role}=. Give it to the model."
                )
