"""``DiscreteChoice``: any dynamic logit model whose payoffs are linear in its parameters."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

from firmext.data import Panel, columns, select
from firmext.dynamic.transition import Transition
from firmext.errors import SpecificationError, announce
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.estimation.resampling import plant_bootstrap
from firmext.kernels.runtime import serial_blas
from firmext.models.discrete_choice.estimate import (
    Options,
    Resample,
    check_options,
    covariance,
    estimate,
)
from firmext.models.discrete_choice.findings import build_result
from firmext.models.discrete_choice.observed import Observed
from firmext.models.discrete_choice.primitives import read_primitives
from firmext.models.discrete_choice.result import DiscreteChoiceResult
from firmext.records import ArrayInput


class DiscreteChoice:
    """A single agent's repeated choice under logit shocks (Rust 1987).

    Choice j pays Σ_k parameter_k ``payoffs[k][j](x)`` and a Gumbel shock, and moves the state x by
    ``transitions[j]``.

    Parameters
    ----------
    panel : Panel
    choice : str
        The column of choices, numbered from 0.
    state : str or list of str
        A column for each axis of the grid, with indices from 0, or values if ``axes`` is given.
    payoffs : dict
        For each parameter, what one unit of it adds to each choice's payoff: an array of shape
        (choices, *grid), or a list with anything that broadcasts to the grid for each choice.
    transitions : list
        For each choice a ``dynamic.Transition``, its list of factors, a bare matrix, or None if the
        choice ends the problem.
    axes : list, optional
        Each state's grid points, or None for a state that is an index. The choices' values are
        interpolated between the points by cubic splines.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        choice: str,
        state: str | Sequence[str],
        payoffs: Mapping[str, ArrayInput],
        transitions: Sequence[Transition | ArrayInput | None],
        axes: Sequence[ArrayInput | None] | ArrayInput | None = None,
    ) -> None:
        self._choice, self._states = choice, columns.listed("state", state)
        if len(set(self._states)) < len(self._states) or choice in self._states:
            raise SpecificationError(
                "choice and each state need a column of their own. If the last choice is a state, "
                "add it to the frame with panel.lag."
            )
        self._primitives = read_primitives(payoffs, transitions, axes, self._states)
        self._read(panel)

    def fit(
        self,
        *,
        method: str = "npl",
        discount: float = 0.95,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        rounds: int | None = None,
        tol: float = 1e-10,
        max_iter: int = 100,
        cov_type: str = "outer_product",
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> DiscreteChoiceResult | Groups[DiscreteChoiceResult]:
        """Maximise the likelihood of the choices, with the transitions taken as known.

        Parameters
        ----------
        method : {"npl", "nfxp"}
            Nested pseudo-likelihood (Aguirregabiria and Mira 2002), or the nested fixed point of
            Rust (1987) with exact derivatives. Both reach the same estimates.
        discount : float
            The discount factor between two periods of the panel.
        fixed, start : dict
            Parameters to hold, and values to start from. None is needed.
        rounds : int
            Stop NPL after this many rounds. One round is the estimator of Hotz and Miller (1993).
        tol, max_iter
            NPL stops when no choice probability moves by ``tol``, and NFXP when a step promises
            less log-likelihood than that. Reaching ``max_iter`` steps warns.
        cov_type : {"outer_product", "hessian", "sandwich"}
            The first is over the rows' scores, as Rust's is. The sandwich is clustered by plant.
        bootstrap : int
            Draws of whole plants, for the standard errors and intervals.
        seed, n_jobs
            For the bootstrap. Results do not depend on ``n_jobs``.
        checkpoint : path, optional
            A folder that keeps the finished draws, so that a run that is killed can resume.
        by : str or list of str
            Fit each group on its own, under the same transitions, and return a mapping of results.

        Raises
        ------
        EstimationError
            If the choices cannot tell some parameters apart.
        """
        options = check_options(locals(), self._primitives.names)
        with serial_blas:
            result = (
                self._fit(options, n_jobs, checkpoint)
                if by is None
                else Groups.from_panel(
                    self._sample.panel,
                    by,
                    lambda part: copy.copy(self)._read(part)._fit(options, n_jobs, checkpoint),
                )
            )
        announce(result.warnings)
        return result

    def _read(self, panel: Panel) -> Self:
        self._sample = select(panel, [self._choice, *self._states])
        self._observed = Observed(self._sample, self._choice, self._states, self._primitives)
        self._data_hash = self._primitives.hash_with(self._sample.data_hash())
        return self

    def _fit(
        self, options: Options, n_jobs: int | None, checkpoint: Checkpoint
    ) -> DiscreteChoiceResult:
        primitives, observed, sample = self._primitives, self._observed, self._sample
        free = [name for name in primitives.names if name not in options.fixed]
        model = primitives.model(options.discount, options.fixed)
        fit = estimate(model, observed, options, free)
        draws = None
        if options.bootstrap and fit.convergence.converged:
            found = dict(zip(free, fit.logit.estimates.tolist(), strict=True))
            again = options if options.rounds else replace(options, start=found)
            draws = plant_bootstrap(
                Resample(primitives, observed, again, free),
                sample.n_plants,
                size=len(free),
                draws=options.bootstrap,
                seed=options.seed,
                n_jobs=n_jobs,
                checkpoint=checkpoint,
            )
        return build_result(
            primitives,
            observed,
            fit,
            options,
            states=self._states,
            covariance=covariance(model, observed, fit, options.cov_type),
            draws=draws,
            dropped=sample.dropped,
            data_hash=self._data_hash,
            specification={
                "columns": {"choice": self._choice, "state": self._states},
                "fit": vars(options),
            },
        )
