from firmext.records import Floats, Ints

_Pair = tuple[Floats, Floats]
_Kind = tuple[Ints, Floats]

def normal_weights(
    nodes: Floats, log_weights: Floats, means: Floats, sd: float, first: Ints, width: int
) -> Floats: ...

class Band:
    def __init__(self, first: Ints, weights: Floats, n_columns: int) -> None: ...
    def times(self, values: Floats, *, transposed: bool = False) -> Floats: ...
    def step(
        self,
        future: Floats,
        revenue: Floats,
        cost: Floats,
        discount: float,
        trade_scale: float,
        exit_scale: float,
        allowed: int,
    ) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]: ...

class Factors:
    def __init__(self, band: Band, moves: Floats, reach: int) -> None: ...
    def solve(self, right: Floats, *, transposed: bool = False) -> Floats: ...

class Rows:
    def __init__(self, known: _Kind, initial: _Kind, final: _Kind, exporting: Floats) -> None: ...
    def evaluate(
        self,
        *,
        parameters: Floats,
        cost: _Pair,
        log_entry: tuple[float, Floats],
        centred: bool,
        first_knot: float,
        spacing: float,
        future: _Pair,
        exit_odds: _Pair,
        arrivals: _Pair,
    ) -> Floats: ...

class Year:
    value: Floats
    moves: Floats
    gradient: Floats
    index: Floats
    def __init__(
        self, parameters: Floats, means: Floats, floor: Floats, may_export: bool, may_import: bool
    ) -> None: ...
    def choose(self, payoff: Floats) -> None: ...
    def differentiate(
        self, payoff: Floats, payoff_jacobian: Floats, means_jacobian: Floats, arriving: Floats
    ) -> tuple[Floats, Floats, Floats]: ...

class CostRows:
    def __init__(
        self, n_plants: int, known: _Kind, initial: _Kind, final: _Kind, exporting: _Kind
    ) -> None: ...
    def evaluate(
        self,
        parameters: Floats,
        units: Floats,
        student: tuple[float, float],
        nodes: Floats,
        *,
        log_entry: Floats,
        index: _Pair,
        exit_odds: _Pair,
        density: _Pair,
    ) -> tuple[_Pair, _Pair]: ...
