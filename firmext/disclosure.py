"""The one rule on what may be shown of confidential plants.

A number is withheld if it rests on fewer than ``min_plants`` plants. A total or a mean of amounts
of which one plant holds over ``DOMINANCE`` counts as resting on that plant alone. A record says
how many plants are behind each of its cells, and the blanks are made here, as it is built.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.records import PLANT_DATA, Floats, Ints, Record

T = TypeVar("T")

MIN_PLANTS = 3
DOMINANCE = 0.75


class Disclosed(Record):
    """A record whose fields hold only what the rule allows."""

    #: The plants behind each number of a field, by its name, or by "name/key" for an entry of a
    #: dict. For a table: a frame with some of its columns, or a Series by row, or one count.
    plants_behind: dict[str, Any] = field(default_factory=dict)
    min_plants: int = MIN_PLANTS
    #: What was blanked, as it was, with its counts. It lets ``disclose`` lower the threshold.
    withheld: dict[str, Any] | None = field(default=None, metadata=PLANT_DATA)

    def __post_init__(self) -> None:
        fields = vars(self)
        if fields["plants_behind"]:
            behind, withheld = dict(fields["plants_behind"]), dict(fields["withheld"] or {})
            for path in behind:
                name, _, key = path.partition("/")
                given = fields[name].get(key) if key else fields[name]
                if given is None:
                    continue
                value, plants = withheld.pop(path, (given, behind[path]))
                shown, behind[path] = _blanked(value, plants, self.min_plants)
                fields[name] = {**fields[name], key: shown} if key else shown
                if shown is not value:
                    withheld[path] = value, plants
            fields.update(plants_behind=behind, withheld=withheld or None)
        super().__post_init__()


def disclose(value: T, min_plants: int) -> T:
    """A record, and all those inside it, under another threshold.

    One that was made stricter than the default stays so, unless the threshold is under the default.
    """
    return _disclosed(value, checks.whole("min_plants", min_plants))


def count_plants(
    plant: ArrayLike | None,
    cell: ArrayLike | None = None,
    amounts: ArrayLike | None = None,
    size: int = 1,
) -> Ints:
    """The plants behind each of at least ``size`` cells, given each row's plant and cell number.

    With ``amounts``, the rows' contributions to a total or weights in a mean, only plants that
    contribute are counted, and a cell that one of them dominates has a count of one. ``plant`` may
    be None if no plant has two rows in a cell.
    """
    cells = np.zeros_like(plant, np.int64) if cell is None else np.asarray(cell, np.int64)
    sums = None if amounts is None else np.fmax(np.abs(np.asarray(amounts, np.float64)), 0)
    if plant is not None:
        plants = int(np.max(plant, initial=0)) + 1
        pair = cells * plants + np.asarray(plant, dtype=np.int64)
        if pair.max(initial=0) < 4 * pair.size:  # few enough pairs to count without hashing
            seen = pairs = np.flatnonzero(np.bincount(pair) > 0)
        else:
            pair, pairs = pd.factorize(pair)
            seen = np.arange(pairs.size)
        cells, sums = pairs // plants, None if sums is None else np.bincount(pair, sums)[seen]
    if sums is None:
        return np.bincount(cells, minlength=size)
    totals = np.bincount(cells, sums, minlength=size)
    counts = np.bincount(cells[sums > 0], minlength=totals.size)
    counts[cells[sums > DOMINANCE * totals[cells]]] = 1
    return counts


def behind_estimates(plants: Ints) -> dict[str, Ints]:
    """A result's ``plants_behind``, from each estimate's count: zero if it describes no plants.

    An estimate's covariances with the others would give it away, so they go with it.
    """
    if not plants.any():
        return {}
    ranked = np.where(plants > 0, plants, plants.max())
    by_pair = np.minimum.outer(ranked, ranked) * (np.add.outer(plants, plants) > 0)
    return {"estimates": plants, "draws": plants, "covariance": by_pair}


def with_complement(plants: Ints) -> Ints:
    """Counts for cells whose total is shown too, along the last axis.

    One blank could be had by subtraction, so the second smallest cell goes with the smallest.
    """
    ranked = np.where(plants > 0, plants, np.iinfo(plants.dtype).max)
    if plants.shape[-1] < 2:
        return plants
    second = np.argsort(ranked, axis=-1, kind="stable")[..., 1:2]
    paired = plants.copy()
    np.put_along_axis(paired, second, ranked.min(axis=-1, keepdims=True), axis=-1)
    return np.where(plants > 0, paired, 0)


def joined(plants: Ints, order: ArrayLike, most: int) -> Ints:
    """New numbers for classes of plants. If any is small, or they are more than ``most``, those
    that are neighbours in ``order`` share one.
    """
    if plants.min() >= MIN_PLANTS and plants.size <= most:
        return np.arange(plants.size)
    least = max(MIN_PLANTS, plants.sum() / most)
    numbers, number, held, left = np.empty_like(plants), 0, 0, plants.sum()
    for each in np.argsort(order, kind="stable"):
        if min(held, left) >= least:
            number, held = number + 1, 0
        numbers[each], held, left = number, held + plants[each], left - plants[each]
    return numbers


def smoothed(mass: Floats, plants: Ints) -> Floats:
    """A distribution on several axes, with the plants of its rare cells spread out.

    Together they keep their shares along each axis. If too few for that, they are left out.
    """
    rare = np.where(plants < MIN_PLANTS, mass, 0)
    if plants[plants < MIN_PLANTS].sum() < MIN_PLANTS or not (spread := rare.sum()):
        return mass - rare
    for axis in range(mass.ndim):
        others = tuple(each for each in range(mass.ndim) if each != axis)
        spread = spread * rare.sum(axis=others, keepdims=True) / rare.sum()
    return mass - rare + spread


def outward(low: float, high: float) -> tuple[float, float]:
    """Round a range's ends outward, on steps of about a twentieth of it, to hide two plants."""
    rough = (high - low or abs(high) or 1) / 20
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(each for each in (1, 2, 5, 10) if each * power >= rough)
    return (math.ceil(low / step) - 1) * step, (math.floor(high / step) + 1) * step


def _blanked(value: Any, plants: Any, min_plants: int) -> tuple[Any, Any]:
    """The value with NaN where plants are too few, and the counts with a one there."""
    if isinstance(value, dict):  # a table that is kept as columns, with counts for some of them
        parts = {name: _blanked(value[name], each, min_plants) for name, each in plants.items()}
        if all(shown is value[name] for name, (shown, _) in parts.items()):
            return value, plants
        columns, behind = ({name: part[k] for name, part in parts.items()} for k in (0, 1))
        return value | columns, behind
    # pandas' comparisons would be most of a quick fit's report
    counts = plants.to_numpy() if isinstance(plants, pd.DataFrame) else np.asarray(plants)
    if not np.any((counts > 0) & (counts < min_plants)):
        return value, plants
    few = (plants > 0) & (plants < min_plants)
    if isinstance(value, pd.DataFrame) and isinstance(few, pd.DataFrame):
        shown = value.mask(few.reindex(index=value.index, columns=value.columns, fill_value=False))
    elif isinstance(value, pd.DataFrame | pd.Series):
        rows = few.reindex(value.index, fill_value=False) if isinstance(few, pd.Series) else few
        shown = value.mask(np.broadcast_to(np.asarray(rows).T, value.shape[::-1]).T)
    else:
        shown = np.where(few, np.nan, value)[()]
    return shown, plants * np.logical_not(few) + few


def _disclosed(value: Any, min_plants: int) -> Any:
    """The same object if nothing inside it changes."""
    if isinstance(value, Disclosed) and min_plants >= MIN_PLANTS:
        min_plants = max(min_plants, value.min_plants)
    if isinstance(value, Record):
        own = {each.name: vars(value)[each.name] for each in dataclasses.fields(value) if each.init}
        changes = {name: _disclosed(each, min_plants) for name, each in own.items()}
        changes |= value._under_threshold(changes, min_plants)
        changes = {name: each for name, each in changes.items() if each is not own[name]}
        if isinstance(value, Disclosed) and value.min_plants != min_plants:
            changes["min_plants"] = min_plants
        return dataclasses.replace(value, **changes) if changes else value
    if isinstance(value, dict | tuple):
        items = list(value.values() if isinstance(value, dict) else value)
        inner = [_disclosed(each, min_plants) for each in items]
        if any(new is not old for new, old in zip(inner, items, strict=True)):
            return dict(zip(value, inner, strict=True)) if isinstance(value, dict) else tuple(inner)
    return value
