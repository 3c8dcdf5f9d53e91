from collections.abc import Sequence
from typing import Any

from firmext.records import Floats, Ints

Table = tuple[Floats, Floats | None]

def incumbency(
    costs: Sequence[float], profit: Floats, gain: Floats, details: bool = False
) -> Floats: ...
def to_spline(values: Floats) -> None: ...

class Kronecker:
    def __init__(self, first: Floats, second: Floats, third: Floats) -> None: ...
    def sweep(
        self,
        values: Floats,
        slope: Floats | None = None,
        shift: Floats | None = None,
        steps: int = 1,
    ) -> Floats: ...

class Choices:
    def __init__(
        self,
        *,
        costs: Sequence[float],
        probit: Sequence[float],
        x1: Floats,
        x2: Floats,
        mean: Floats,
        future: Table,
        before: Table | None,
        on_nodes: bool,
    ) -> None: ...
    def at_points(
        self, cell: Ints, past: Ints, exports: Ints, edges: Ints, x1: Floats, x2: Floats
    ) -> Floats: ...
    def staying_out(self, x1: Floats, x2: Floats, cell: Ints, past: Ints, spare: int) -> Floats: ...
    def filter(
        self,
        histories: Any,
        law: Sequence[float],
        x2: Floats,
        slot: Ints,
        staying_out: Floats,
        last: Floats | None = None,
    ) -> list[Floats]: ...
    def paths(
        self, histories: Any, centre: Floats, normals: Floats, roots: Floats, place: Ints
    ) -> list[Floats]: ...

class EntryCosts:
    def __init__(self, costs: Sequence[float], knots: Floats, table: Floats) -> None: ...
    def values(self, profit: Floats, gains: Floats, details: bool = False) -> Floats: ...
    def indices(self, profit: Floats, gains: Floats, details: bool = False) -> Floats: ...

def entry_filter(
    *,
    x: Floats,
    prior: Floats,
    transition: Floats,
    moved: Floats,
    sds: Sequence[float],
    first_slope: float,
    tables: Floats,
    knot: Ints,
    fraction: Floats,
    offset: Floats,
    gap: Floats,
    bounds: Ints,
    last: bool = False,
) -> list[Floats]: ...
