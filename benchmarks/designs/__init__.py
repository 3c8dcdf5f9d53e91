"""For each estimator, simulated data that meet its assumptions, and the true values.

Each module here has a dict ``DESIGNS``, by the name that the command line takes.
"""

from dataclasses import dataclass

import firmext as fx

DRAWS = 199


@dataclass(frozen=True)
class Design:
    """A description, and the arguments of ``monte_carlo``."""

    description: str
    truth: object
    simulate: object = None
    fit: object = None
    replications: int = 400


def panel_of(frame):
    return fx.Panel(frame, entity="plant", time="year")
