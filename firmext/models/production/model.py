"""``ProductionFunction``: output elasticities and plant productivity."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from firmext import checks, errors
from firmext.data import Panel, select
from firmext.data.columns import listed
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import attempt
from firmext.estimation.resampling import bootstrap_draws
from firmext.models.production.comparison import MethodComparison, ProductionGroups, correlations
from firmext.models.production.estimate import estimate
from firmext.models.production.result import ProductionResult
from firmext.models.production.specification import METHODS, ONLY_FOR, Options, Roles


class ProductionFunction:
    """A production function in logs, with productivity that the plant sees and we do not:

        output = free' b + state' c + controls' d + productivity + ex-post shock

    Parameters
    ----------
    panel : Panel
    output : str
        Log value added; or log gross output, if the proxy is also listed in ``free``.
    free : list of str
        Log inputs that are chosen once this year's productivity is known, such as labour.
    state : list of str
        Log inputs that were chosen a year ahead, such as capital.
    proxy : str, optional
        The log of something that rises with productivity, given the state inputs: investment for
        "op", and materials or energy for the other methods. "ols" and "fe" need none.
    demand : str, optional
        Log real industry output. Where output is deflated revenue, its coefficient gives the markup
        (Klette and Griliches 1996), and productivity is then scaled to quantity terms.
    controls : list of str
        Columns that shift output, but not the demand for the proxy.
    impute : bool or list of str
        Columns from which to predict productivity in rows that lack an input. True means output,
        the free inputs and the proxy.
    impute_from : str, optional
        A column that is 1 in the rows on which to fit that prediction. The default is all rows.
    capital_per_energy : str, optional
        The log of the industry's ratio of capital to energy. It is added to the state input, the
        plant's log energy use, to stand in for capital (Tomlin 2010).
    """

    def __init__(
        self,
        panel: Panel,
        *,
        output: str,
        free: str | Sequence[str] = (),
        state: str | Sequence[str] = (),
        proxy: str | None = None,
        demand: str | None = None,
        controls: str | Sequence[str] = (),
        impute: bool | Sequence[str] = False,
        impute_from: str | None = None,
        capital_per_energy: str | None = None,
    ) -> None:
        self._panel = panel
        self._roles = roles = Roles(
            output, free, state, proxy, demand, controls, impute, impute_from, capital_per_energy
        )
        named = [output, *roles.inputs, proxy, *roles.shifters, *roles.covariates]
        select(panel, [], filter(None, [*named, impute_from, capital_per_energy]))  # fail early

    def fit(
        self,
        *,
        method: str = "lp",
        degree: int = 3,
        law_degree: int = 3,
        selection: bool = False,
        second_stage: str = "nls",
        translog: bool = False,
        form: str = "system",
        trend: bool = False,
        time_effects: bool = False,
        start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
        fixed: Mapping[str, float] | None = None,
        tol: float = 1e-10,
        max_iter: int = 60,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Estimate the elasticities and each row's productivity.

        Parameters
        ----------
        method : {"lp", "op", "acf", "wooldridge", "lp2", "ols", "fe"}
            Levinsohn and Petrin (2003); Olley and Pakes (1996); Ackerberg, Caves and Frazer (2015);
            Wooldridge (2009); LP with every input free (Tomlin 2010); OLS; plant fixed effects.
        degree, law_degree : int
            Of the polynomial that stands for productivity, and of productivity's law of motion.
        selection : bool
            Correct for exit with a probit of survival ("op", "lp" and "acf").
        second_stage : {"nls", "joint", "gmm"}
            For "op" and "lp": least squares with the law of motion fitted to productivity alone;
            the same with it fitted to output; or the moment conditions on the state inputs.
        translog : bool
            Add the inputs' squares and cross-products ("acf").
        form : {"system", "shared", "iv", "prodest"}
            For "wooldridge": a polynomial for each equation; one for both; the second equation
            alone; or the form of the R package.
        trend, time_effects : bool
            Add a linear trend, or an effect for each year.
        start : dict or list of dict
            Coefficients from which the second stage searches, in place of its usual starts. An
            earlier result's ``params`` will do: those of the first stage are ignored.
        fixed : dict
            Coefficients of inputs, controls or the demand term to hold at given values.
        tol, max_iter
            The second stage's tolerance, and its limit on steps from each start.
        bootstrap : int, optional
            Draws of whole plants, in each of which every stage is estimated again.
        seed, n_jobs : int
            For the bootstrap. The estimates depend on neither, and the errors only on the seed.
        checkpoint : path, optional
            A folder that keeps the finished draws, so that a run that is killed can resume.
        by : str or list of str, optional
            Fit each group of rows, such as an industry, on its own.

        Returns
        -------
        ProductionResult
            With ``by``, a mapping from each group to one, which also has ``failed``.
        """
        options = Options(
            method, degree, law_degree, selection, second_stage, translog, form,
            trend, time_effects, start, tol, max_iter, fixed,
        )  # fmt: skip
        run = self._runner(options, bootstrap, seed, n_jobs, checkpoint)
        result = (
            run(self._panel) if by is None else ProductionGroups.from_panel(self._panel, by, run)
        )
        errors.announce(result.warnings)
        return result

    def compare_methods(
        self,
        methods: Sequence[str] = ("ols", "lp", "lp2", "acf"),
        *,
        size: str | Sequence[str] | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        **options: Any,
    ) -> MethodComparison:
        """Fit by several methods, and correlate their productivities with each other and with size.

        ``size`` lists measures of plant size; the default is output and the inputs. ``options`` are
        those of ``fit`` but ``by``, and each goes to the methods that have it.
        """
        known = [name for name in vars(Options()) if name != "method"]
        for name in options:
            checks.one_of("The option", name, known)
        names = listed("size", size or [self._roles.output, *self._roles.inputs])
        sample = select(self._panel, [], names)
        runners = {}
        for method in listed("methods", methods):
            own = {n: value for n, value in options.items() if method in ONLY_FOR.get(n, METHODS)}
            runners[method] = self._runner(
                Options(method, **own), bootstrap, seed, n_jobs, checkpoint
            )
        results, failed = attempt(
            "method", ((key, partial(run, self._panel)) for key, run in runners.items())
        )
        comparison = MethodComparison(
            title="Production function, by method",
            by=("method",),
            results=results,
            failed=failed,
            correlations=correlations(results, {n: sample.on_frame(sample[n], n) for n in names}),
        )
        errors.announce(comparison.warnings)
        return comparison

    def _runner(
        self,
        options: Options,
        bootstrap: int | None,
        seed: int,
        n_jobs: int | None,
        checkpoint: Checkpoint,
    ) -> Callable[[Panel], ProductionResult]:
        options.check_against(self._roles)
        draws, seed = bootstrap_draws(bootstrap), checks.whole("seed", seed, least=0)
        return partial(
            estimate,
            roles=self._roles,
            options=options,
            bootstrap=draws,
            seed=seed,
            n_jobs=n_jobs,
            checkpoint=checkpoint,
        )
