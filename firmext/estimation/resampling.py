"""Repeating an estimate over random draws: the plant bootstrap, and the loop beneath it."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from firmext import checks
from firmext.errors import FirmextError, silenced
from firmext.kernels.runtime import one_thread
from firmext.records import Floats

#: The folder in which finished draws are kept, if any.
Checkpoint = str | os.PathLike[str] | None

#: Draws are handed to workers in this many batches at most, whatever the number of workers.
_BATCHES = 40


@dataclass(frozen=True)
class Draws:
    """The estimates of the draws that succeeded, in order, and the failures by reason."""

    estimates: Floats
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    def covariance(self) -> Floats:
        """The covariance over draws: NaN with fewer than two, or for an estimate that has NaNs."""
        count, size = self.estimates.shape
        if count < 2:
            return np.full((size, size), np.nan)
        centred = self.estimates - self.estimates.mean(axis=0)
        return np.einsum("ni,nj->ij", centred, centred) / (count - 1)

    def warnings(
        self, what: str = "bootstrap draws", so: str = "the standard errors may be too small"
    ) -> list[str]:
        if not self.failures:
            return []
        reason, count = max(self.failures.items(), key=lambda item: item[1])
        return [
            f"{self.n_failed:,} of {self.n_failed + len(self.estimates):,} {what} failed and were "
            f"left out, so {so}. The commonest cause ({count:,}): {reason}"
        ]


def replicate(
    estimate: Callable[[np.random.Generator], Floats],
    *,
    size: int,
    draws: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: Checkpoint = None,
    label: str = "Bootstrap",
) -> Draws:
    """Call ``estimate`` once a draw, and collect the ``size`` numbers that it returns each time.

    Draw i gets child i of ``SeedSequence(seed)``, whichever worker runs it. A draw that raises a
    ``FirmextError`` has failed: it is counted under the first sentence of the message.
    """
    from joblib import Parallel, delayed
    from tqdm.auto import tqdm

    checks.whole("seed", seed, least=0)
    if n_jobs is not None and n_jobs != -1:
        checks.whole("n_jobs", n_jobs)
    length = max(1, -(-draws // _BATCHES))
    batches = [range(first, min(first + length, draws)) for first in range(0, draws, length)]
    tasks = [delayed(_run_batch)(estimate, seed, batch) for batch in batches]
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # joblib's "multiprocessing" back end cannot stream its results
        parallel = Parallel(n_jobs=n_jobs)

    outcomes: list[Floats | str] = []
    hidden = False if "ipykernel" in sys.modules else None  # None: shown on a terminal only
    with tqdm(total=draws, desc=label, disable=hidden, delay=1, leave=False) as bar:
        for finished in parallel(tasks):
            outcomes += finished
            bar.update(len(finished))
    estimates = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    return Draws(np.reshape(estimates, (len(estimates), size)), dict(failures))


def plant_weights(generator: np.random.Generator, n_plants: int) -> Floats:
    """Draw ``n_plants`` plants with replacement, and return how often each was drawn."""
    drawn = generator.integers(n_plants, size=n_plants)
    return np.bincount(drawn, minlength=n_plants).astype(np.float64)


def plant_bootstrap(
    estimate: Callable[[Floats], Floats],
    n_plants: int,
    *,
    size: int,
    draws: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: Checkpoint = None,
) -> Draws:
    """Resample whole plants. ``estimate`` gets each plant's weight, so no rows are copied."""
    weighted = partial(_on_resample, estimate, n_plants)
    return replicate(
        weighted, size=size, draws=draws, seed=seed, n_jobs=n_jobs, checkpoint=checkpoint
    )


def bootstrap_draws(bootstrap: int | None) -> int:
    """Check the ``bootstrap=`` option, and return the number of draws: 0 for none."""
    if bootstrap is None or checks.whole("bootstrap", bootstrap, least=0) == 0:
        return 0
    return checks.whole("bootstrap", bootstrap, least=2)


def _on_resample(
    estimate: Callable[[Floats], Floats], n_plants: int, generator: np.random.Generator
) -> Floats:
    return estimate(plant_weights(generator, n_plants))


def _run_batch(
    estimate: Callable[[np.random.Generator], Floats], seed: int, batch: Iterable[int]
) -> list[Floats | str]:
    outcomes: list[Floats | str] = []
    with one_thread(), silenced():
        for draw in batch:
            generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))
            try:
                outcomes.append(estimate(generator))
            except FirmextError as error:
                outcomes.append(str(error).split(". ")[0].rstrip(".") + ".")
    return outcomes
