"""The bootstraps of ``Comovement``.

One draw holds one sample of each kind:

    years        whole years, each with its distances: for intervals
    model        shocks put through the covariance without borders: for the borders' tests
    likelihood   series with that covariance, Gaussian and not: for its likelihood ratio
    parts        Gaussian series without one part of the variance, for each part: for its test
"""

from __future__ import annotations

import numpy as np

from firmext.estimation import resampling
from firmext.models.comovement.analysis import Analysis
from firmext.records import Floats


class Bootstrap:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        spatial, variances = analysis.spatial, analysis.variances
        self.sizes = {"years": len(analysis.statistics)}
        if spatial and spatial.roots is not None:
            self.sizes["model"] = len(spatial.function.borders) + len(spatial.weights)
        if spatial and np.isfinite(spatial.likelihood_ratio):
            self.sizes["likelihood"] = 2
        if analysis.options["bootstrap_parts"] and variances.without and variances.converged:
            self.sizes["parts"] = len(variances.without)

    def __call__(self, generator: np.random.Generator) -> Floats:
        analysis, spatial = self.analysis, self.analysis.spatial
        n_years = len(analysis.series)
        values = [analysis.on_years(generator.integers(n_years, size=n_years))]
        if spatial and "model" in self.sizes:
            values.append(spatial.drawn_fits(generator))
        if spatial and "likelihood" in self.sizes:
            values.append(spatial.drawn_likelihood_ratios(generator))
        if "parts" in self.sizes:
            values.append(analysis.variances.drawn_likelihood_ratios(generator))
        return np.concatenate(values)

    def run(self, n_jobs: int | None, checkpoint: resampling.Checkpoint) -> dict[str, Floats]:
        """The draws of each kind, a row each. Those that failed are left out, with a warning."""
        options = self.analysis.options
        if not options["bootstrap"]:
            return {}
        draws = resampling.replicate(
            self,
            size=sum(self.sizes.values()),
            draws=options["bootstrap"],
            seed=options["seed"],
            n_jobs=n_jobs,
            checkpoint=checkpoint,
        )
        blocks = np.split(draws.estimates, np.cumsum(list(self.sizes.values()))[:-1], axis=1)
        kept = {}
        for kind, block in zip(self.sizes, blocks, strict=True):
            good = block[np.isfinite(block).all(axis=1)]
            if len(good) < options["bootstrap"]:
                self.analysis.warnings.append(
                    f"{options['bootstrap'] - len(good):,} of {options['bootstrap']:,} draws "
                    f"{_FAILURES[kind]}, and were left out."
                )
            if len(good) >= 2:
                kept[kind] = good
        return kept


_FAILURES = {
    "years": "of whole years left a series constant or a coefficient unidentified",
    "model": "from the covariance function left a series constant",
    "likelihood": "for the likelihood ratio gave a covariance that is not positive definite",
    "parts": "for the tests of the parts found no maximum of the likelihood",
}
