"""Dynamic choice on a grid: discretise the states, build a transition, solve the model."""

from firmext.dynamic.bellman import solve
from firmext.dynamic.discretise import gauss_hermite, tauchen
from firmext.dynamic.random_grid import RandomGrid
from firmext.dynamic.transition import Transition

__all__ = ["RandomGrid", "Transition", "gauss_hermite", "solve", "tauchen"]
