"""``DiscreteChoice``: a dynamic logit model that is given as arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from firmext import checks
from firmext.data import Panel, columns
from firmext.dynamic.bellman import grid_shape, on_grid
from firmext.dynamic.states import Markov
from firmext.dynamic.transition import Motion, Transition, is_motion
from firmext.errors import SpecificationError, concerning
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.kernels.axis import increasing
from firmext.kernels.memory import require_room
from firmext.models.discrete_choice.economy import DynamicEconomy
from firmext.models.discrete_choice.estimate import ChoiceOptions, Choices
from firmext.models.discrete_choice.laws import DECLARED
from firmext.models.discrete_choice.model import ChoiceModel
from firmext.models.discrete_choice.result import DiscreteChoiceResult
from firmext.models.discrete_choice.structure import PayoffBasis
from firmext.records import ArrayInput, Floats

_CODES = "Choices are numbered from 0, and so are a state's points, unless axes= gives them."


class DiscreteChoice(ChoiceModel):
    """A single agent's repeated choice under logit shocks, given as arrays.

    Choice j pays Σ_k parameter_k ``payoffs[k][j](x)`` and a Gumbel shock, and moves the state x by
    ``transitions[j]``. It builds a ``DynamicEconomy``, and fits it as ``DynamicModel`` does.

    Parameters
    ----------
    panel : Panel
    choice : str
        The column of choices, numbered from 0.
    state : str or list of str
        A column for each axis of the grid, with indices from 0, or values if ``axes`` is given.
    payoffs : dict
        For each parameter, what one unit of it adds to each choice's payoff: an array of shape
        (choices, *grid), or a list with a number or an array that broadcasts to the grid for each.
    transitions : list
        For each choice a ``dynamic.Transition``, its list of factors, a bare matrix, or None if the
        choice ends the problem.
    axes : list, optional
        Each state's grid points, or None for a state that is an index. The choices' values are
        interpolated between the points by cubic splines.

    Examples
    --------
    >>> keep = 0.5 * np.eye(5) + 0.5 * np.eye(5, k=1)
    >>> keep[-1, -1] = 1
    >>> frame = pd.DataFrame(
    ...     {"bus": 1, "month": range(10), "wear": [0, 1, 1, 2, 0, 1, 0, 1, 2, 3]}
    ... ).assign(replace=[0, 0, 0, 1, 0, 1, 0, 0, 0, 1])
    >>> result = fx.DiscreteChoice(
    ...     fx.Panel(frame, entity="bus", time="month"),
    ...     choice="replace",
    ...     state="wear",
    ...     payoffs={"wear_cost": [-np.arange(5), 0], "engine": [0, -1]},
    ...     transitions=[keep, keep[[0] * 5]],
    ... ).fit()

    References
    ----------
    Rust (1987); Hotz and Miller (1993); Aguirregabiria and Mira (2002).
    """

    _title = "Dynamic discrete choice"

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
        states = columns.listed("state", state)
        if len(set(states)) < len(states) or choice in states:
            raise SpecificationError(
                "choice and each state need a column of their own. If the last choice is a state, "
                "add it to the frame with panel.lag."
            )
        super().__init__(panel, {"choice": choice, "state": states})
        self._economy = _economy(choice, states, payoffs, transitions, axes)
        self._whole = self._read(panel)

    def fit(
        self,
        *,
        method: str = "npl",
        discount: float = 0.95,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        rounds: int | None = None,
        types: int = 1,
        varying: str | Sequence[str] | None = None,
        starts: int = 4,
        check_moves: bool = True,
        misfit: str = "refuse",
        tol: float = 1e-10,
        max_iter: int = 300,
        cov_type: str = "sandwich",
        weights: str | None = None,
        cluster: str | None = None,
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
        types, varying, starts, check_moves, misfit
            As in ``DynamicModel.fit``.
        tol, max_iter
            NPL stops when no choice probability moves by ``tol``, and NFXP when a step promises
            less log-likelihood than that. Reaching ``max_iter`` steps warns.
        cov_type : {"sandwich", "hessian", "outer_product"}
            The sandwich is clustered by plant, or is over the rows if there are under 30 plants.
            The outer product is of the rows' scores, as Rust's is.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. All groups of ``by`` have the
            same transitions.

        Raises
        ------
        DataError
            If the transitions rule out moves that the panel has.
        EstimationError
            If the choices cannot tell some parameters apart.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: ChoiceOptions) -> Choices:
        data = self._whole
        if panel is not self._panel or options.weights:
            data = self._read(panel, options.weights)
        return replace(data, economy=data.economy._with(discount=options.discount))

    def _read(self, panel: Panel, weights: str | None = None) -> Choices:
        sources = {name: name for name in self._economy._structure.grid.points}
        options = ChoiceOptions(laws=DECLARED, weights=weights, cov_type="sandwich")
        return Choices.read(self._economy, panel, sources, options, _CODES)


def _economy(
    choice: str, states: Sequence[str], payoffs: Any, transitions: Any, axes: Any
) -> DynamicEconomy:
    if not isinstance(payoffs, Mapping) or {type(name) for name in payoffs} != {str}:
        raise SpecificationError(
            "payoffs must map each parameter's name to what one unit of it adds to each choice: "
            "an array of shape (choices, *grid)."
        )
    listed = list(transitions) if np.iterable(transitions) else []
    if len(listed) < 2:
        raise SpecificationError(
            "transitions must be a list with an entry for each of two or more choices: a "
            "Transition, a matrix, or None for a choice that ends the problem."
        )
    made = {id(each): _motion(j, each) for j, each in enumerate(listed)}
    motions = [made[id(each)] for each in listed]
    by_choice = {name: _by_choice(name, each, len(motions)) for name, each in payoffs.items()}
    shape = grid_shape(motions, len(motions))
    if shape is None:
        arrays = (checks.floats("payoffs", each) for row in by_choice.values() for each in row)
        shape = max((each.shape for each in arrays), key=math.prod)
    if len(shape) != len(states):
        raise SpecificationError(
            f"state needs a column for each axis of the grid, whose shape is {shape}, but names "
            f"{len(states)}: {', '.join(states)}."
        )
    size = math.prod(shape)  # the estimators hold several arrays as large as the payoffs
    require_room(f"A grid of {size:,} states", 6 * (len(payoffs) + 1) * len(motions) * size)
    basis = np.empty((len(payoffs), len(motions), *shape))
    for own, (name, row) in zip(basis, by_choice.items(), strict=True):
        for j, each in enumerate(row):
            label = f"payoffs[{name!r}][{j}]"
            own[j] = on_grid(label, checks.finite_floats(label, each), shape).reshape(shape)
    points = _axes(axes, shape, states)
    chains = {
        name: Markov(
            np.arange(shape[i]) if knots is None else knots,
            interpolate=knots is not None,
            **_law(i, motions, choice, states, shape),
        )
        for i, (name, knots) in enumerate(zip(states, points, strict=True))
    }
    ending = [False, *(each is None for each in motions), False]
    runs = np.flatnonzero(np.diff(ending)).reshape(-1, 2)  # of choices that end the problem
    ends = " + ".join(f"({first} <= {choice} < {after})" for first, after in runs)
    return DynamicEconomy(
        choices={choice: range(len(motions))},
        states=chains,
        payoff=PayoffBasis(names=tuple(payoffs), basis=basis),
        parameters=dict.fromkeys(payoffs, 0.0),
        discount=0.95,
        ends=ends or None,
        transitions=None if all(x.matrix is not None for x in chains.values()) else motions,
    )


def _law(
    axis: int, motions: list[Any], choice: str, states: Sequence[str], shape: tuple[int, ...]
) -> dict[str, Any]:
    """One state's factors as a chain's matrix. Other kinds of motion have none."""
    moving = [each for each in motions if each is not None]
    if not all(isinstance(each, Transition) for each in moving):
        return {}
    parents = sorted({x for each in moving for x in each._stages[axis][1]})
    needed, factors = [shape[x] for x in (*parents, axis, axis)], []
    for each in motions:
        stay = axis, (), np.eye(shape[axis])
        _, given, factor = (each or moving[0])._stages[axis] if moving else stay
        factor = factor.transpose(*np.argsort(given), -2, -1)
        absent = tuple(at for at, x in enumerate(parents) if x not in given)
        factors.append(np.broadcast_to(np.expand_dims(factor, absent), needed))
    names = [states[x] for x in parents]
    if all(np.array_equal(each, factors[0]) for each in factors[1:]):
        return {"matrix": factors[0], "given": names}
    return {"matrix": np.array(factors), "given": [choice, *names]}


def _by_choice(name: str, payoff: Any, n_choices: int) -> list[Any]:
    row = list(payoff) if np.iterable(payoff) and not isinstance(payoff, str) else [payoff]
    if len(row) != n_choices:
        raise SpecificationError(
            f"payoffs[{name!r}] needs an entry for each of the {n_choices} choices along its first "
            f"axis, but has {len(row)}."
        )
    return row


def _motion(choice: int, given: Any) -> Motion | None:
    """A bare matrix is one factor, and a list of matrices is a factor a state."""
    if given is None or is_motion(given):
        return given
    with concerning(f"transitions[{choice}]"):
        factors = list(given) if np.iterable(given) else []
        if factors and checks.floats("A row", factors[0]).ndim < 2:
            factors = [given]
        return Transition(factors)


def _axes(axes: Any, shape: tuple[int, ...], states: Sequence[str]) -> list[Floats | None]:
    if axes is None:
        return [None] * len(shape)
    listed = list(axes) if np.iterable(axes) else []
    if len(shape) == 1 and len(listed) > 1 and np.isscalar(listed[0]):
        listed = [axes]
    if len(listed) != len(shape):
        raise SpecificationError(
            f"axes needs an entry for each state ({', '.join(states)}): its grid's points, or None "
            "if its column holds indices."
        )
    points = [None if x is None else increasing(f"axes[{i}]", x) for i, x in enumerate(listed)]
    for i, (each, size) in enumerate(zip(points, shape, strict=True)):
        if each is not None and each.size != size:
            raise SpecificationError(
                f"axes[{i}] has {each.size} points, but the grid has {size} for {states[i]}."
            )
    return [each if each is None else each.copy() for each in points]
