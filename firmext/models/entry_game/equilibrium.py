"""Finding equilibria by Newton's method: along a path of games, and from scattered starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.entry_game.game import Game, Play, members
from firmext.records import Floats

_TOL = 1e-10
_SHORTEST = 1e-4  # step along a path: as a share of it, and in payoffs
_NEAR = 0.25  # the longest first move in a probability, and its most share in the next
_SAME = 1e-5  # two equilibria whose probabilities differ by less are one


class Found(NamedTuple):
    play: Play
    convergence: Convergence
    reached: float = 1.0  #: the share of a path that was followed

    def arrived(self) -> Play:
        if not self.convergence.converged:
            raise EstimationError("The equilibrium ends on the way to the new parameters.")
        return self.play


def newton(game: Game, values: Floats, *, nearby: bool = False, max_iter: int = 50) -> Found:
    """Newton's method, with each step halved until the residual falls.

    With ``nearby`` it gives up unless behaviour moves little, and far less at each step. That keeps
    it from jumping to another equilibrium than the one that the start is close to.
    """
    play, longest = game.play(values), _NEAR
    for step in range(max_iter + 1):  # noqa: B007
        if not (residual := play.error) > _TOL:
            break
        try:
            tol = min(1e-3, max(residual, 1e-3 * _TOL / residual))
            move = play.solve(play.residual[None], tol=tol)[0]
        except EstimationError:
            break
        for share in 0.5 ** np.arange(1 if nearby else 8):
            trial = game.play(play.values + share * move)
            if nearby or np.sum(trial.residual**2) < np.sum(play.residual**2):
                break
        else:
            break
        length = float(np.abs(trial.active - play.active).max())
        if nearby and not length <= longest:
            break
        play, longest = trial, max(_NEAR * length, 1e-4)
    return Found(play, Convergence(converged=residual <= _TOL, steps=step, residual=residual))


def follow(start: Play, game: Game) -> Found:
    """Follow an equilibrium as its game turns into another, for as far as it goes on existing."""
    play, reached, stride, steps = start, 0.0, 1.0, 0
    shortest = _SHORTEST / max(1, np.abs(game.play(start.values).residual).max())
    while stride >= shortest:
        share = min(reached + stride, 1.0)
        on_the_way = game if share == 1 else start.game.towards(game, share)
        found = newton(on_the_way, play.values, nearby=True, max_iter=12)
        steps += found.convergence.steps
        if not found.convergence.converged:
            stride = (share - reached) / 2
            continue
        play, reached, stride = found.play, share, 1.5 * stride
        if reached == 1:
            break
    return Found(play, replace(found.convergence, converged=reached == 1, steps=steps), reached)


def played(game: Game, near: Floats | None = None) -> Found:
    """The equilibrium near these choice values.

    Failing that, the one that grows out of the only one without competition, if it gets that far;
    or else the first that a search finds, class by class.
    """
    if near is not None and (found := newton(game, near)).convergence.converged:
        return found
    apart = game.parameters.copy()
    apart[:, game.firms + 1] = 0
    alone = replace(game, parameters=apart)
    found = follow(newton(alone, alone.values_of(np.zeros(game.shape))).play, game)
    if found.convergence.converged:
        return found
    values = found.play.values.copy()
    for number in range(len(values)):
        if play := next(search(game.of_class(number), starts=50, seed=0), None):
            values[number] = play.values[0]
    if not (found := newton(game, values)).convergence.converged:
        raise EstimationError(found.convergence.failure("The search for an equilibrium"))
    return found


def search(game: Game, *, starts: int, seed: int) -> Iterator[Play]:
    """The equilibria, with repeats, that Newton's method reaches from random behaviour.

    A start makes some firms bold and others timid, in a way that depends on who was active. Every
    other start first takes some damped best responses, which lead towards stable equilibria.
    """
    generator, n = np.random.default_rng(seed), game.firms
    for number in range(starts):
        reactions = generator.normal(size=(n, n)) @ (members(n) - 0.5)
        gain = generator.normal(size=(n, 1)) * 1.5 + reactions * generator.uniform(0, 1.5)
        gain = np.broadcast_to(gain[:, None], game.shape)
        with suppress(EstimationError):
            values = game.values_of(gain)
            for _ in range(number % 2 * 10):
                gain = (gain + game.play(values).gain) / 2
                values = game.values_of(gain)
            if (found := newton(game, values)).convergence.converged:
                yield found.play


def others(known: Play, *, starts: int, seed: int) -> list[Play]:
    """The other equilibria that a search finds. Each differs from ``known`` in one class."""
    found = []
    for number in range(len(known.values)):
        seen = [known.active[number]]
        for play in search(known.game.of_class(number), starts=starts, seed=seed):
            if np.abs(np.array(seen) - play.active).max(axis=(1, 2, 3)).min() > _SAME:
                seen.append(play.active[0])
                values = known.values.copy()
                values[number] = play.values[0]
                found.append(known.game.play(values))
    return found
