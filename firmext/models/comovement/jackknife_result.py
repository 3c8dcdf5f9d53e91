"""A result whose errors come from leaving out each year, as both models' do."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from firmext.estimation.result import Result
from firmext.models.comovement.intervals import SkewedStudent
from firmext.records import Floats


class JackknifeResult(Result):
    """Tests and intervals allow for few years, for skewness and for bias.

    The jackknife measures a bias roughly, and its errors leave that noise out. So an interval is
    stretched to cover the one around the estimate less its bias, and is not moved there.
    """

    #: One less than the jackknife's samples. All three are None if the errors are of another kind.
    freedom: int | None = None
    skewness: Floats | None = None
    bias: Floats | None = None

    @property
    def pvalues(self) -> pd.Series:
        return self._test(0)["p"]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """``lower`` and ``upper`` bounds, which need not lie evenly about the estimates.

        After a bootstrap they are its basic intervals: percentiles would count a bias twice.
        """
        bounds = super().conf_int(level)
        if self.draws is not None:
            bounds[:] = 2 * self.estimates[:, None] - bounds.to_numpy()[:, ::-1]
        elif law := self._law():
            ends = law.bounds(self._centres(), self.std_errors.to_numpy(), level)
            bounds = bounds.assign(lower=ends["lower"].min(axis=0), upper=ends["upper"].max(axis=0))
        return bounds

    def _test(self, value: float) -> pd.DataFrame:
        """The two-sided test that each parameter has this value."""
        nearest, law = np.clip(value, *np.sort(self._centres(), axis=0)), self._law()
        least = ((nearest - value) / self.std_errors).to_numpy()
        pvalues = law.pvalues(least) if law else 2 * scipy.special.ndtr(-np.abs(least))
        return pd.DataFrame({"t": (self.params - value) / self.std_errors, "p": pvalues})

    def _centres(self) -> Floats:
        """The estimates, and below them the same less their bias."""
        return np.array([self.estimates, self.estimates - (0 if self.bias is None else self.bias)])

    def _law(self) -> SkewedStudent | None:
        if self.freedom is None or self.skewness is None:
            return None
        return SkewedStudent(self.freedom, self.skewness)
