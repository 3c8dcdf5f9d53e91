"""Refusing work that cannot fit in memory, before any of it starts."""

import os
from functools import cache

from firmext.errors import SpecificationError


def require_room(what: str, doubles: int) -> None:
    """Raise an error, with the size needed, if the machine has no room for this many doubles."""
    if 8 * doubles > _installed():
        raise SpecificationError(
            f"{what} would need {8 * doubles / 1e9:,.1f} GB of memory, but this machine has "
            f"{_installed() / 1e9:,.1f} GB. Ask for less at a time."
        )


@cache
def _installed() -> float:
    """The bytes of memory. Windows does not say, but there a hopeless allocation fails at once."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
