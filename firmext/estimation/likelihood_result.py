"""``LikelihoodResult``: a result with a log-likelihood, which can test a restriction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.display import Statistic
from firmext.estimation.result import Result

_GRID_NOISE = 0.1  # in the statistic: two fits of a model may end on different grids


class LikelihoodResult(Result):
    """The result of maximising a likelihood.

    Attributes
    ----------
    loglik : float
    """

    loglik: float

    def likelihood_ratio(self, restricted: LikelihoodResult) -> pd.Series:
        """Test this fit against one of the same model and data that holds more with ``fixed=``.

        Returns ``statistic``, ``df`` and the chi-square ``p``, also named ``pvalue``. That takes
        the model to be true and the plants to be a simple random sample, and is conservative for a
        value on the edge of a parameter's range. ``wald`` needs neither assumption.
        """
        if type(restricted) is not type(self) or restricted.names != self.names:
            raise SpecificationError("A likelihood ratio needs two fits of the same model.")
        if (restricted.data_hash, restricted.nobs) != (self.data_hash, self.nobs):
            raise SpecificationError("A likelihood ratio needs two fits to the same rows.")
        ours, theirs = (dict(each.specification["fit"]) for each in (self, restricted))
        if ours.get("weights") or ours.get("cluster"):
            raise SpecificationError(
                "With weights= or cluster=, a likelihood ratio is not chi-square. Use wald()."
            )
        held, more = (dict(each.pop("fixed", None) or {}) for each in (ours, theirs))
        if not held.items() < more.items():
            raise SpecificationError(
                "The restricted fit must hold every parameter that this one holds, at the same "
                "value, and at least one more. Call free.likelihood_ratio(restricted)."
            )
        for name in sorted(ours.keys() - self._search_options()):
            if not _same(ours[name], theirs.get(name)):
                raise SpecificationError(
                    f"The two fits differ in {name}, so neither likelihood nests the other."
                )
        if not (self.converged and restricted.converged):
            raise EstimationError("A likelihood ratio needs two fits that converged.")
        statistic, df = 2 * (self.loglik - restricted.loglik), len(more) - len(held)
        if statistic < -_GRID_NOISE:
            raise EstimationError(
                "The restricted fit has the higher likelihood, so this one is not at the maximum. "
                "Fit it again with start=restricted.params."
            )
        statistic = max(statistic, 0.0)
        p = scipy.special.chdtrc(df, statistic)
        return pd.Series({"statistic": statistic, "df": df, "p": p, "pvalue": p}, name="test")

    def _search_options(self) -> set[str]:
        """The options of ``fit`` that leave the likelihood function as it is."""
        return {"start", "starts", "tol", "max_iter", "cov_type", "misfit", "bootstrap", "seed"}

    def _statistics(self) -> dict[str, object]:
        return {"Log-likelihood": Statistic(self.loglik, "{:,.3f}")}


def _same(one: Any, other: Any) -> bool:
    """Whether two options agree, either of which may hold arrays."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return one == other
