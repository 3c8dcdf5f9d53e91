"""A table of estimates as text, LaTeX, HTML, Markdown or a workbook. Labels always stay text."""

from __future__ import annotations

import io
import math
import os
import re
import textwrap
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from numbers import Integral
from typing import Any

import pandas as pd

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation import display
from firmext.study.writing import write

_UNPRINTED = ("Cc", "Cs", "Zl", "Zp")  # Unicode's categories
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*`"},  # special after \\, or in a ligature
    **{mark: f"${mark}$" for mark in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    **{"−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$", "∞": r"$\infty$"},
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    **{letter: f"$\\{_GREEK[letter.lower()].title()}$" for letter in "ΓΔΘΛΞΠΣΦΨΩ"},
}


@dataclass(frozen=True)
class Cell:
    """A number and how to show it, or words."""

    value: Any = ""
    places: int = 0  #: decimal ones; negative for tens, hundreds and so on
    stars: int = 0
    bracketed: bool = False
    exponent: bool = False

    @classmethod
    def of(cls, value: Any, digits: int | None, error: float = math.nan, **marks: Any) -> Cell:
        """A number to ``digits`` places, or else to those that its error supports."""
        if isinstance(value, Integral):
            return cls(value, **marks)
        if digits is None:
            places = display.places_for(value, error)
            tiny = places > display.MOST_PLACES or not (error > 0 or round(value, places))
        else:
            places, tiny = digits, round(value, digits) == 0
        return cls(value, places, exponent=bool(value) and (tiny or abs(value) >= 1e12), **marks)

    @property
    def is_number(self) -> bool:
        return not isinstance(self.value, str)

    @property
    def text(self) -> str:
        """The cell without its stars."""
        if isinstance(self.value, str):
            return self.value
        if math.isnan(self.value):
            return ""
        number = f"{round(self.value, self.places) + 0:,.{max(self.places, 0)}f}"
        number = f"{self.value:.2e}" if self.exponent else number
        return f"({number})" if self.bracketed else number


@dataclass(frozen=True)
class Row:
    label: str
    kind: str  #: "estimate", "std_error" or "statistic"
    cells: list[Cell]

    @property
    def heading(self) -> str:
        return "" if self.kind == "std_error" else self.label


class Comparison:
    """What ``compare`` returns. It prints as text, and a notebook shows it as a table.

    ``to_latex``, ``to_html`` and ``to_markdown`` return text, and also write it if given a path.
    """

    def __init__(
        self, names: list[str], estimates: list[Row], statistics: list[Row], notes: list[str]
    ) -> None:
        self._names, self._rows = names, estimates + statistics
        self._notes = list(map(_one_line, notes))
        header = Row("", "statistic", [Cell(name) for name in names])
        #: The rows, in the groups that rules separate.
        self._blocks = [block for block in ([header], estimates, statistics) if block]

    @property
    def frame(self) -> pd.DataFrame:
        """The numbers with every digit, a column a result. Statistics in words are left out."""
        rows = [
            row
            for row in self._rows
            if row.kind != "statistic" or any(cell.is_number for cell in row.cells)
        ]
        numbers = [
            [each.value if each.is_number else math.nan for each in row.cells] for row in rows
        ]
        labels = [[row.label for row in rows], [row.kind for row in rows]]
        index = pd.MultiIndex.from_arrays(labels, names=["name", "kind"])
        return pd.DataFrame(numbers, index, self._names, dtype=float)

    def summary(self) -> str:
        """The table as plain text."""

        def hanging(cell: Cell) -> str:  # stars and brackets hang right of the last digit
            return cell.text + ("*" * cell.stars).ljust(3 - cell.bracketed)

        blocks = self._written(lambda words: words and words + "   ", hanging)
        first, *others = _widths(blocks)
        rule = "-" * (first + sum(others) + len(others))
        lines = [rule]
        for block in blocks:
            for label, *cells in block:
                lines.append(" ".join([label.ljust(first), *map(str.rjust, cells, others)]))
            lines.append(rule)
        return "\n".join([*map(str.rstrip, lines), *map(display.paragraph, self._notes)])

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """A ``tabular`` to input into a ``table``. It needs the package booktabs, and no other."""

        def words(text: str) -> str:
            return re.sub("-(?=-)", "-{}", text.translate(str.maketrans(_LATEX)))

        def number(cell: Cell) -> str:
            digits = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell.text)
            stars = f"\\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else ""
            return "$" + digits.replace(",", "{,}").replace("inf", r"\infty") + "$" + stars

        starred = any(cell.stars for row in self._rows for cell in row.cells)
        column = r"c@{\hspace{2em}}" if starred else "c"
        lines = [f"\\begin{{tabular}}{{l{column * len(self._names)}}}", r"\toprule"]
        for block in self._written(words, number):
            lines += [" & ".join(row) + r" \\" for row in block] + [r"\midrule"]
        lines[-1] = r"\bottomrule"
        width = self.summary().index("\n")  # notes should not widen the table
        lines += [
            rf"\multicolumn{{{len(self._names) + 1}}}{{l}}{{\footnotesize {words(line)}}} \\"
            for note in self._notes
            for line in textwrap.wrap(note, max(width, 40), break_on_hyphens=False)
        ]
        return _saved("\n".join([*lines, r"\end{tabular}", ""]), path)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """A ``<table>`` that carries its own style."""
        lines = ['<table style="border-collapse: collapse; border-top: 2px solid">']
        for place, block in enumerate(self._written(escape)):
            part, tag = ("tbody", "td") if place else ("thead", "th")
            thickness = 2 if place == len(self._blocks) - 1 else 1
            lines.append(f'<{part} style="border-bottom: {thickness}px solid">')
            start = f'<{tag} style="padding: .1em .8em; text-align: center; white-space: nowrap">'
            for label, *cells in block:
                heading = f'<th style="text-align: left; font-weight: 400">{label}</th>'
                row = "".join(f"{start}{cell}</{tag}>" for cell in cells)
                lines.append(f"<tr>{heading}{row}</tr>")
            lines.append(f"</{part}>")
        notes = "<br>".join(map(escape, self._notes))
        lines += [
            f'<tfoot><tr><td colspan="{len(self._names) + 1}" '
            f'style="max-width: 0; text-align: left; font-size: smaller">{notes}</td></tr></tfoot>',
            "</table>\n",
        ]
        text = "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()  # for any host page
        return _saved(text, path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """A pipe table, as GitHub, Quarto and Pandoc read them."""

        def words(text: str) -> str:
            return re.sub(r"[\\`*_\[\]<>|$&~^@#{}]", r"\\\g<0>", text)

        header, *rows = (row for block in self._written(words) for row in block)
        table = [header, [":--", *["--:"] * len(self._names)], *rows]
        lines = [f"| {' | '.join(row)} |" for row in table]
        return _saved("\n".join([*lines, "", words(" ".join(self._notes)), ""]), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an .xlsx workbook whose cells are numbers with every digit. It needs openpyxl."""
        file = checks.path("path", path)
        if file.suffix.lower() != ".xlsx":
            raise SpecificationError(f"Excel opens this format only as .xlsx. Rename {file.name}.")
        try:
            import openpyxl
            from openpyxl.styles import Alignment, Border, Side
        except ImportError:
            raise SpecificationError(
                "Writing for Excel needs openpyxl. Install it with: pip install 'firmext[files]'"
            ) from None

        book = openpyxl.Workbook()
        sheet = book.active
        sheet.title, sheet.sheet_view.showGridLines = "Estimates", False
        rows = [row for block in self._blocks for row in block]
        for line, row in enumerate(rows + [Row(note, "statistic", []) for note in self._notes], 1):
            for column, cell in enumerate([Cell(row.heading), *row.cells], 1):
                target = sheet.cell(line, column)
                if cell.text and (isinstance(cell.value, str) or math.isinf(cell.value)):
                    target.value = _one_line(cell.text)
                    target.data_type, target.quotePrefix = "s", True  # never a formula
                elif cell.text:
                    target.value, target.number_format = cell.value, _number_format(cell)
                if column > 1:
                    target.alignment = Alignment(horizontal="center")
                if any(row is block[-1] for block in self._blocks):
                    target.border = Border(bottom=Side("thin"))
        for column, width in enumerate(_widths(self._written(str)), 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = width + 4
        book.save(content := io.BytesIO())
        write(file, content.getvalue())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _written(
        self, words: Callable[[str], str], number: Callable[[Cell], str] | None = None
    ) -> list[list[list[str]]]:
        """The blocks as text, given how a format writes words, and perhaps numbers."""

        def cell(each: Cell) -> str:
            if number and each.is_number and each.text:
                return number(each)
            return words(_one_line(each.text) + "*" * each.stars)

        return [
            [[words(_one_line(row.heading)), *map(cell, row.cells)] for row in block]
            for block in self._blocks
        ]


def _widths(blocks: list[list[list[str]]]) -> list[int]:
    rows = (row for block in blocks for row in block)
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write(checks.path("path", path), text.encode())
    return text


def _number_format(cell: Cell) -> str:
    number = "0.00E+00" if cell.exponent else f"#,##0.{'0' * cell.places}".rstrip(".")
    return rf"\({number}\)" if cell.bracketed else number + r"\*" * cell.stars


def _one_line(text: str) -> str:
    """Line breaks and other control characters would break a row, or a workbook."""
    return "".join(" " if unicodedata.category(each) in _UNPRINTED else each for each in text)
