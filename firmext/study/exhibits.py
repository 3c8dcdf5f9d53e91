"""The figures and tables of a report, each with its heading and caption."""

from __future__ import annotations

import base64
import io
import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from firmext.estimation import display

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAGE = 112  # characters in a table's line

_CAPTIONS = {
    "estimates": "Lower and upper are the bounds of the 95% confidence interval.",
    "lower_band": "The lower end of each band.",
    "upper_band": "The upper end of each band.",
    "convergence": "Each iteration behind these numbers, with its steps and its last residual.",
}


@dataclass(frozen=True)
class Exhibit:
    """A figure, a table, or a figure with its table."""

    title: str
    caption: str | None
    image: str | None  #: a data URI
    panels: list[str]  #: the table as HTML, already escaped, in parts that fit the page
    rows: int
    notes: tuple[str, ...]


def exhibits_of(
    tables: dict[str, Any],
    figures: dict[str, Figure],
    captions: dict[str, str],
    notes: tuple[str, ...] = (),
) -> list[Exhibit]:
    """Estimates with their notes, or bands; then whatever has a figure; then the other tables."""
    names = sorted({**figures, **tables}, key=lambda name: name not in ("estimates", "bands"))
    return [
        Exhibit(
            title=heading_of(name, captions.get(name, "")),
            caption=(_CAPTIONS | captions).get(name),
            image=_image(figures[name]) if name in figures else None,
            panels=_panels(tables[name]) if name in tables else [],
            rows=len(tables.get(name, ())),
            notes=notes if name == "estimates" else (),
        )
        for name in names
    ]


def _panels(table: pd.DataFrame) -> list[str]:
    """Split a table that is too wide for a page by its columns, repeating the rows' labels."""
    labels = table.index.to_frame(index=False, name=range(table.index.nlevels)).astype(str)
    margin = sum(map(_width, table.index.names, (each for _, each in labels.items())))
    room, cells = max(_PAGE - margin, _PAGE // 2), display.cells(table)

    def needed(part: pd.DataFrame) -> int:
        breaks = "[_ ]" if "<wbr>" in display.html_table(part.iloc[:0]) else " "
        return sum(_width(name, each, breaks) for name, each in part.items())

    most = max(table.shape[1], 1)
    for count in range(min(max(-(-needed(cells) // room), 1), most), most + 1):
        parts = np.array_split(np.arange(table.shape[1]), count)
        if all(needed(cells.iloc[:, part]) <= room for part in parts):
            break
    return [display.html_table(table.iloc[:, part]) for part in parts]


def _width(heading: object, cells: pd.Series, breaks: str = " ") -> int:
    """A column's width in characters, with its padding. Its heading may wrap at ``breaks``."""
    return max(map(len, [*re.split(breaks, str(heading)), *map(str, cells)])) + 3


def heading_of(name: str, caption: str = "") -> str:
    """Turn a key into words, spelt as its caption spells them: olley_pakes is Olley-Pakes."""
    spelt = re.search("[- ]".join(map(re.escape, name.split("_"))), caption, re.IGNORECASE)
    words = spelt[0] if spelt else name.replace("_", " ")
    return words[:1].upper() + words[1:]


def _image(figure: Figure) -> str:
    import matplotlib

    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "firmext"}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser sets the text
        figure.savefig(
            svg := io.BytesIO(), format="svg", bbox_inches="tight", metadata={"Date": None}
        )
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
