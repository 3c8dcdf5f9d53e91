"""A revenue equation with year effects, and its solution:

    outcome = linear terms + slope * log share + capital_slope * capital + productivity + shock

Any other fixed input enters per unit of capital, so capital's slope is that of all inputs together.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from firmext.estimation.convergence import Convergence
from firmext.records import Floats

SHARE = "the log share of output sold in the market"


@dataclass(frozen=True)
class Equation:
    outcome: Floats
    capital: Floats
    variable_share: float = 0.0  #: the part of capital's slope that belongs to the index's inputs
    share: Floats | None = None  #: None if it plays no part, or if its slope is known
    linear: dict[str, Floats] = field(default_factory=dict)

    @property
    def terms(self) -> dict[str, Floats]:
        return self.linear | ({} if self.share is None else {SHARE: self.share})


@dataclass(frozen=True)
class Solution:
    """An equation's slopes, in the order of its terms, and what they leave."""

    slopes: Floats
    capital_slope: float
    state_slopes: Floats  #: of the other fixed inputs
    productivity: Floats  #: with the shock and the year effect
    anticipated: Floats | None = None  #: with neither, and up to a constant
    search: Convergence | None = None
    profile: Floats | None = None  #: the criterion along SCAN
    minima: Floats | None = None  #: capital's slope and the criterion at each, the chosen one first


def combined(slopes: Floats, terms: Iterable[Floats]) -> Floats | float:
    return sum(slope * values for slope, values in zip(slopes, terms, strict=True))
