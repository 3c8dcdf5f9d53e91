"""``ProductionFunction``: output elasticities and plant productivity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from firmext import checks, errors
from firmext.data import Panel, select
from firmext.data.columns import listed
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.covariance import Covariance
from firmext.estimation.groups import attempt
from firmext.estimation.model import Inference, Model, Resampler
from firmext.estimation.options import defaults_of
from firmext.estimation.weights import Weights
from firmext.models.production.comparison import MethodComparison, ProductionGroups, correlations
from firmext.models.production.fit import Fit, best_fit
from firmext.models.production.report import report
from firmext.models.production.result import ProductionResult
from firmext.models.production.specification import ONE_COLUMN, ONLY_FOR, Options, Roles
from firmext.models.production.variables import Data, read_data

_COMPARED = ("ols", "lp", "lp2", "acf", "gnr")


class ProductionFunction(Model):
    """A production function in logs, with productivity that the plant sees and we do not:

        output = free' b + state' c + controls' d + productivity + ex-post shock

    Parameters
    ----------
    panel : Panel
    output : str
        Log value added; or log gross output, with ``share`` or with the proxy also in ``free``.
    free : list of str
        Log inputs that are chosen once this year's productivity is known, such as labour.
    state : list of str
        Log inputs that were chosen a year ahead, such as capital.
    proxy : str, optional
        The log of something that rises with productivity, given the state inputs: investment for
        "op", and materials or energy for the other methods. "ols" and "fe" need none.
    share : str, optional
        The log of the proxy's cost over revenue, both nominal. Output is then gross, the proxy is
        an input, and the method is "gnr" unless another is named.
    price : str, optional
        The log of the proxy's price, where that differs between plants or years. It shifts the
        demand for the proxy, and in gross output it is the proxy's instrument.
    shifters : list of str
        Choices, such as exporting or R&D, that move next year's productivity. Give this year's
        values: the law of motion takes their lags, and the proxy's polynomial the values.
    demand : str, optional
        Log real industry output. Where output is deflated revenue, its coefficient gives the markup
        (Klette and Griliches 1996), and productivity is then scaled to quantity terms.
    controls : list of str
        Columns that shift output, but not the demand for the proxy. Text, categories and
        ``"factor(name)"`` get a dummy for each value.
    impute : bool or list of str
        Columns from which to predict productivity in rows that lack an input. True means output,
        the free inputs and the proxy.
    impute_from : str, optional
        A column that is 1 in the rows on which to fit that prediction. The default is all rows.
    capital_per_energy : str, optional
        The log of the industry's ratio of capital to energy. It is added to the state input, the
        plant's log energy use, to stand in for capital (Tomlin 2010).

    Examples
    --------
    >>> from firmext.models.production.demo import simulate
    >>> panel = fx.Panel(simulate(300, 8), entity="plant", time="year")
    >>> inputs = dict(free="log(workers)", state="log(capital)", proxy="log(materials)")
    >>> print(fx.ProductionFunction(panel, output="log(value_added)", **inputs).fit())

    References
    ----------
    Olley and Pakes (1996); Levinsohn and Petrin (2003); Wooldridge (2009); De Loecker (2013);
    Ackerberg, Caves and Frazer (2015); Gandhi, Navarro and Rivers (2020).
    """

    Options = Options
    Groups = ProductionGroups

    def __init__(
        self,
        panel: Panel,
        *,
        output: str,
        free: str | Sequence[str] = (),
        state: str | Sequence[str] = (),
        proxy: str | None = None,
        share: str | None = None,
        price: str | None = None,
        shifters: str | Sequence[str] = (),
        demand: str | None = None,
        controls: str | Sequence[str] = (),
        impute: bool | Sequence[str] = False,
        impute_from: str | None = None,
        capital_per_energy: str | None = None,
    ) -> None:
        given = locals()
        self._roles = roles = Roles(**{name: given[name] for name in Roles.__dataclass_fields__})
        super().__init__(panel, asdict(roles))
        coded = [*roles.controls, *roles.shifters, *roles.covariates]
        named = [*roles.inputs, *(given[role] for role in ONE_COLUMN)]
        select(panel, [], filter(None, [*named, *coded]), factors={*coded} - {*named})  # fail early

    def fit(
        self,
        *,
        method: str | None = None,
        degree: int | None = None,
        law_degree: int = 3,
        selection: bool | None = None,
        second_stage: str = "gmm",
        translog: bool = False,
        form: str = "system",
        trend: bool = False,
        time_effects: bool = False,
        start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
        fixed: Mapping[str, float] | None = None,
        tol: float = 1e-10,
        max_iter: int = 60,
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> ProductionResult | ProductionGroups:
        """Estimate the elasticities and each row's productivity.

        Parameters
        ----------
        method : {"lp", "op", "acf", "gnr", "wooldridge", "lp2", "ols", "fe"}, optional
            Levinsohn and Petrin (2003); Olley and Pakes (1996); Ackerberg, Caves and Frazer (2015);
            Gandhi, Navarro and Rivers (2020); Wooldridge (2009); LP with every input free (Tomlin
            2010); OLS; plant fixed effects. With none named it is "gnr" given a ``share``, and
            else "lp"; but "acf" if the data clearly reject LP's timing. A fit with none named
            is refused if a free input's elasticity is far from the one within years.
        degree : int, optional
            Of the polynomial that stands for productivity: 3 by default. For "gnr", of the proxy's
            elasticity in the inputs: 2 by default, and 0 for a Cobb-Douglas.
        law_degree : int
            Of productivity's law of motion.
        selection : bool, optional
            Correct for exit with a probit of survival ("op", "lp", "acf" and "gnr"). By default,
            wherever the panel has exits.
        second_stage : {"gmm", "nls", "joint"}
            For "op" and "lp": the innovation is orthogonal to the state inputs; or least squares
            with the law of motion fitted to productivity alone, as in prodest; or the same with it
            fitted to output, as in Olley and Pakes.
        translog : bool
            Add the inputs' squares and cross-products ("acf"), with no factor of a half, named
            ``a^2`` and ``a*b``.
        form : {"system", "shared", "iv", "prodest"}
            For "wooldridge": a polynomial for each equation; one for both; the lagged equation
            alone, which escapes ACF's critique; or R's form, which changes with the data's units.
        trend, time_effects : bool
            Add a linear trend, or an effect for each year.
        start : dict or list of dict
            Coefficients from which the second stage searches, in place of its usual starts. An
            earlier result's ``params`` will do: those of the first stage are ignored.
        fixed : dict
            Coefficients of inputs, controls or the demand term to hold, such as cost shares. A held
            input's moment condition is dropped. Not for a translog or "gnr".
        tol, max_iter
            The second stage's tolerance, and its limit on steps from each start.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. Errors carry every stage,
            whether they are analytic or from the bootstrap. No estimate depends on the seed.

        Returns
        -------
        ProductionResult
            With ``by``, a ``ProductionGroups``: a mapping from each group to one.
        """
        return self._run(locals())

    def compare_methods(
        self,
        methods: Sequence[str] | None = None,
        *,
        size: str | Sequence[str] | None = None,
        **options: Any,
    ) -> MethodComparison:
        """Fit by several methods, and correlate their productivities with each other and with size.

        The default ``methods`` are those of OLS, LP, LP2, ACF and GNR that can take the columns.
        ``size`` lists measures of plant size; the default is output and the inputs. ``options`` are
        those of ``fit`` but ``by``, and each goes to the methods that have it.
        """
        for name in options:
            checks.one_of("The option", name, {*defaults_of(type(self).fit)} - {"method", "by"})
        names = listed("size", size or [self._roles.output, *self._roles.inputs])
        sample, tasks = select(self._panel, [], names), {}
        usual = [each for each in _COMPARED if not Options(method=each).fault(self._roles)]
        for method in listed("methods", usual if methods is None else methods):
            own = {
                n: x for n, x in options.items() if n not in ONLY_FOR or method in ONLY_FOR[n][0]
            }
            checked = self._checked_options(own | {"method": method}).settled(self._roles)
            tasks[method] = partial(self._fit, self._panel, checked)
        results, failed = attempt("method", tasks.items())
        comparison = MethodComparison(
            title="Production function, by method",
            by=("method",),
            results=results,
            failed=failed,
            correlations=correlations(results, {n: sample.on_frame(sample[n], n) for n in names}),
        )
        errors.announce(comparison.warnings)
        return comparison

    def _prepare(self, panel: Panel, options: Any) -> Data:
        return read_data(panel, self._roles, options.settled(self._roles))

    @classmethod
    def _estimate(cls, data: Data, options: Any, weights: Weights, start: Any = None) -> Fit:
        return best_fit(data, options, weights)

    def _covariance(self, data: Data, estimate: Fit, options: Any, weights: Weights) -> Covariance:
        return estimate.covariance()

    def _resampler(self, data: Data, estimate: Fit, options: Any) -> Resampler:
        return estimate.resampled

    def _report(
        self, data: Data, estimate: Fit, options: Any, inference: Inference
    ) -> ProductionResult:
        return report(estimate, inference, data.warnings)
