"""The options of ``ImportExport.fit``, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation.maximum_likelihood import COV_TYPES
from firmext.estimation.resampling import bootstrap_draws
from firmext.models.trade.grid import Layout
from firmext.models.trade.likelihood import INITIAL, KNOT_SPACING, Arranged, Likelihood
from firmext.models.trade.parameters import NAMES, Parameters, check_ranges

_LAWS = ("trend", "persistence", "productivity_sd")


@dataclass(frozen=True, kw_only=True)
class Options:
    discount: float
    initial: str
    centred_export_shock: bool
    grid: str
    nodes: int | None
    span: tuple[float, ...] | None = None  #: only an economy built by hand has one
    knots: int | None = None
    fixed: dict[str, float] = field(default_factory=dict)
    laws: dict[str, float] = field(default_factory=dict)  #: also among the fixed
    start: dict[str, float] = field(default_factory=dict)
    tol: float = 1e-8
    max_iter: int = 500
    cov_type: str = "outer_product"
    bootstrap: int = 0
    seed: int = 0

    @property
    def layout(self) -> Layout:
        return Layout(self.grid, self.nodes, self.span)

    def likelihood(self, data: Arranged, theta: Parameters) -> Likelihood:
        """The likelihood, with the grid and the knots that suit these parameters."""
        low, high = data.range(theta)
        spacing = KNOT_SPACING * min(theta.productivity_sd, theta.entrant_sd)
        if self.knots is not None:
            spacing = max(high - low, spacing) / (self.knots - 1)
        grid = self.layout.build(theta, (low, high))
        return Likelihood(data, grid, spacing, self.discount, self.centred_export_shock)


def check_options(given: Mapping[str, Any]) -> Options:
    layout = Layout(given["grid"], given["nodes"])
    laws = checks.named_numbers("laws", given["laws"], _LAWS)
    fixed = checks.named_numbers("fixed", given["fixed"], NAMES)
    start = checks.named_numbers("start", given["start"], NAMES)
    if clash := [name for name in laws if fixed.get(name, laws[name]) != laws[name]]:
        raise SpecificationError(f"laws and fixed give {clash[0]} different values. Remove one.")
    for values in (laws, fixed, start):
        check_ranges(values)
    return Options(
        discount=checks.discount_factor(given["discount"]),
        initial=checks.one_of("initial", given["initial"], INITIAL),
        centred_export_shock=checks.flag("centred_export_shock", given["centred_export_shock"]),
        grid=layout.grid,
        nodes=layout.nodes,
        knots=_checked_knots(given["knots"]),
        fixed=laws | fixed,
        laws=laws,
        start=start,
        tol=checks.positive("tol", given["tol"]),
        max_iter=checks.whole("max_iter", given["max_iter"]),
        cov_type=checks.one_of("cov_type", given["cov_type"], COV_TYPES),
        bootstrap=bootstrap_draws(given["bootstrap"]),
        seed=checks.whole("seed", given["seed"], least=0),
    )


def _checked_knots(knots: int | None) -> int | None:
    if knots is not None and checks.whole("knots", knots, least=10) > 5_000:
        raise SpecificationError(f"knots must be 5,000 or fewer, which is ample; got {knots:,}.")
    return knots
