"""Dynamic discrete choice with logit shocks, for a model of the user's own."""

from firmext.models.discrete_choice.model import DiscreteChoice

__all__ = ["DiscreteChoice"]
