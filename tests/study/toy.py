"""A small structural model, to test study files and reports apart from any real one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import field

import numpy as np
import pandas as pd

import firmext as fx
from firmext import checks
from firmext.data import select
from firmext.errors import announce
from firmext.estimation import display
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.economy import Economy, StructuralResult
from firmext.records import PLANT_DATA

STUDY = """\
model = "Means"

[data]
path = "plants.csv"
entity = "plant"
time = "year"

[columns]
of = ["sales"]
"""


class MeansEconomy(Economy):
    sales: float = 1.0

    def counterfactual(
        self, changes: Mapping[str, float] | None = None, *, shift: float = 0.0
    ) -> Counterfactual:
        if checks.finite("shift", shift) < 0:
            raise fx.EstimationError("No plant survives this shift.")
        if shift > 10 * self.sales:
            raise fx.SpecificationError("The shift is out of all proportion.")
        if self.sales < 2 * shift - 3:
            raise fx.EstimationError("Sales are too low.")
        announce(remarks := ("The shift is large.",) if shift > 1 else ())
        frame = pd.DataFrame({"shift": [0.0, shift], "sales": self.sales})
        return Counterfactual(title="A shift", frame=frame, warnings=remarks)


class MeansResult(StructuralResult):
    economy: MeansEconomy
    earlier: fx.Result | None
    values: pd.Series | None = field(default=None, metadata=PLANT_DATA)

    def figures(self):
        figure, (axes,) = display.new_figure()
        axes.bar([display.literal(name) for name in self.names], self.estimates)
        return {"mean_values": figure}

    def _tables(self):
        return {"mean_values": self.params.to_frame()}

    def _captions(self):
        return {"mean_values": f"The mean of {self.names[0]}."}

    def _stages(self):
        return (self.earlier,) if self.earlier else ()


class Means:
    """The means of some columns."""

    def __init__(
        self, panel: fx.Panel, *, of: Sequence[str], after: str | fx.Result | None = None
    ) -> None:
        self.sample, self.of, self.after = select(panel, of), of, after

    def fit(
        self,
        *,
        warn: str = "",
        draws: int = 0,
        by: str = "",
        discount: float = 0.0,
        start: Mapping[str, float] | None = None,
        grid: int | Sequence[int] = 1,
    ) -> MeansResult:
        checks.named_numbers("start", start, ["sales"])
        values = self.sample.matrix(self.of)
        announce(remarks := (warn,) if warn else ())
        return MeansResult(
            title=f"Means of {self.of[0]}",
            names=self.of,
            estimates=values.mean(axis=0),
            covariance=np.diag(values.var(axis=0) / len(values)),
            cov_type="classical",
            nobs=len(values),
            dropped=self.sample.dropped,
            warnings=remarks,
            specification={"columns": {"of": self.of}, "fit": {"draws": draws, "start": start}},
            economy=MeansEconomy(sales=values[:, 0].mean()),
            earlier=self.after if isinstance(self.after, fx.Result) else None,
            values=self.sample.on_frame(values[:, 0], "values"),
        )


def plants():
    columns = {"plant": ["ACME", "ACME", "Bolt", "Bolt", "Cask"], "year": [1, 2, 1, 2, 3]}
    return pd.DataFrame(columns | {"industry": [11, 11, 12, 12, 13], "sales": [1, 2, 4, 8, 1 / 3]})


def demo():
    return {"plants.csv": plants()}, STUDY


def fit(frame=None, *, of=("sales",), after=None, **options):
    panel = fx.Panel(plants() if frame is None else frame, entity="plant", time="year")
    return Means(panel, of=of, after=after).fit(**options)
