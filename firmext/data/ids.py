"""Ids that are whole numbers in a spreadsheet's dress, and ids that may be mistyped."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from decimal import Decimal

#: A whole number that loses nothing as an integer, or as a float beside a missing value.
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
ROUNDED = re.compile(r"\d(?:[.,]\d+)?E\+\d\d", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?(total(e?s?| general)|sum|summe|gesamt|合计|合計|итого):?", re.I)
#: What ``loosely`` overlooks, for messages.
SLIPS = "letter case, letter width, spaces or a final point"

_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,\s'’])\d{3}(?:\1\d{3})*)?|0")
_ZEROS = re.compile(r"[.,]0+$")


def as_integers(ids: Sequence[str]) -> list[str] | None:
    """The ids as plain integers, if they are all written in one way that merges none."""
    if all(INTEGER.fullmatch(cell.removesuffix(".0")) for cell in ids):
        return [cell.removesuffix(".0") for cell in ids]
    for digits in _undressed(ids):
        if all(map(INTEGER.fullmatch, digits)) and len(set(digits)) == len(set(ids)):
            return digits
    return None


def loosely(cells: Sequence[str]) -> list[str]:
    """Codes without what a typist varies."""
    text = unicodedata.normalize("NFKC", "\0".join(cells)).casefold()
    text = "".join(text.split())
    return f"{text}\0".replace(".\0", "\0").split("\0")[:-1]


def alike(ids: Sequence[str]) -> tuple[int, int] | None:
    """The positions of two different ids that may be one, typed in two ways."""
    loose, first = loosely(ids), dict[str, int]()
    if len(set(loose)) < len(loose):
        for place, cell in enumerate(loose):
            if cell and ids[earlier := first.setdefault(cell, place)] != ids[place]:
                return earlier, place
    return None


def _undressed(ids: Sequence[str]) -> Iterator[list[str]]:
    zeros = _ZEROS.search(ids[0])
    if all(map(_GROUPED.fullmatch, ids)):  # 999 and 1,000
        yield [re.sub(r"\D", "", cell) for cell in ids]
    elif zeros and all(cell.endswith(zeros[0]) for cell in ids):  # 999.00 and 1,000.00
        bare = [cell.removesuffix(zeros[0]) for cell in ids]
        yield bare
        yield from _undressed(bare) if all(map(_GROUPED.fullmatch, bare)) else ()
    elif all(map(ROUNDED.fullmatch, ids)):  # 9.99E+02 and 1.001E+03, unless too few digits show
        numbers = [Decimal(cell.replace(",", ".")) for cell in ids]
        shown = max(len(number.as_tuple().digits) for number in numbers)
        if shown > max(numbers).adjusted() and all(number == int(number) for number in numbers):
            yield [str(int(number)) for number in numbers]
