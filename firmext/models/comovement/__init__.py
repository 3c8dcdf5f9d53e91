"""Industries' productivity growth, and how it moves together across borders (Vigfusson 2006)."""

from firmext.models.comovement.model import Comovement
from firmext.models.comovement.productivity import IndustryProductivity

__all__ = ["Comovement", "IndustryProductivity"]
