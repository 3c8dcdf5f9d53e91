"""A result whose errors come from leaving out each year, as both models' do."""

from __future__ import annotations

import pandas as pd
import scipy

from firmext.estimation.result import Result
from firmext.models.comovement.intervals import SkewedStudent
from firmext.records import Floats


class JackknifeResult(Result):
    """Years are few, so tests and intervals allow for that, for skewness, and for a known bias."""

    #: One less than the jackknife's samples. All three are None if the errors are of another kind.
    freedom: int | None = None
    skewness: Floats | None = None
    bias: Floats | None = None

    @property
    def tstats(self) -> pd.Series:
        return self._test(0)["t"]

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
            bounds = bounds.assign(**law.bounds(self._centres(), self.std_errors.to_numpy(), level))
        return bounds

    def _test(self, value: float) -> pd.DataFrame:
        """The two-sided test that each parameter has this value."""
        tstats, law = ((self._centres() - value) / self.std_errors).to_numpy(), self._law()
        pvalues = law.pvalues(tstats) if law else 2 * scipy.special.ndtr(-abs(tstats))
        return pd.DataFrame({"t": tstats, "p": pvalues}, self.params.index)

    def _centres(self) -> Floats:
        return self.estimates if self.bias is None else self.estimates - self.bias

    def _law(self) -> SkewedStudent | None:
        if self.freedom is None or self.skewness is None:
            return None
        return SkewedStudent(self.freedom, self.skewness)
