"""The bootstrap of the whole chain: production function, laws of motion, exit and entry."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.resampling import plant_weights
from firmext.models.turnover.estimate import estimate
from firmext.models.turnover.laws import Law, productivity_law
from firmext.models.turnover.names import LAWS
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import Options
from firmext.records import Floats


@dataclass(frozen=True)
class ChainDraw:
    """One draw of the seven parameters and then of the laws. The data have three kinds of luck.

    Plants are resampled, for productivity, its law and the exit choices. The aggregate laws rest on
    a few years that all plants share, so they are drawn from their sampling distribution. The
    moments of entry are yearly, so years are resampled for them.
    """

    observed: Observed
    aggregate_laws: Sequence[Law]
    market_law: Law
    options: Options
    #: Estimates productivity again for given weights on the plants; None if it is a plain column.
    productivity: Callable[[Floats], Floats] | None

    def __call__(self, generator: np.random.Generator) -> Floats:
        observed, sample = self.observed, self.observed.sample
        weights = plant_weights(generator, sample.n_plants)
        if self.productivity is not None:
            observed = dataclasses.replace(observed, productivity=self.productivity(weights))
        row_weights = weights[sample.plant]
        if np.ptp(observed.exit[observed.decides & (row_weights > 0)]) == 0:
            raise EstimationError("The draw has no exits, or no survivors.")
        laws = productivity_law(observed, self.options.laws, row_weights).by_name()
        for law in self.aggregate_laws:
            laws |= _redraw(law, generator)
        year_weights = plant_weights(generator, int(observed.years.entering.sum()))
        options = dataclasses.replace(self.options, seed=int(generator.integers(2**32)))
        fit = estimate(observed, laws, options, row_weights, year_weights)
        if fit.failures:
            raise EstimationError(fit.failures[0].split(":")[0])
        laws |= _redraw(self.market_law, generator)
        return np.append(fit.parameters, [laws[name] for name in LAWS])


def _redraw(law: Law, generator: np.random.Generator) -> dict[str, float]:
    """Draw the shock's s.d. by its chi-square, and then the coefficients around their estimates."""
    values = law.values.copy()
    has_sd = bool(law.errors[:, -1].any())
    scale = np.sqrt(law.freedom / generator.chisquare(law.freedom)) if has_sd else 1.0
    values[:-1] += scale * generator.standard_normal(len(law.errors)) @ law.errors[:, :-1]
    values[-1] *= scale
    return dict(zip(law.names, values, strict=True))
