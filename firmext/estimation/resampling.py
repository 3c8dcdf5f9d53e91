"""Repeating an estimate over random draws: the plant bootstrap, and the loop beneath it."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

import numpy as np

from firmext import checks
from firmext.errors import FirmextError, Mistake, silenced
from firmext.estimation.checkpoint import Checkpoint, Ledger, Outcome
from firmext.estimation.cluster import Parcel, shipped
from firmext.kernels.runtime import one_thread
from firmext.records import Floats

#: Draws go to workers in about this many batches, or more if they are kept or workers are many.
_BATCHES = 40

_in_a_draw = ContextVar("in_a_draw", default=False)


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
    from tqdm.auto import tqdm

    checks.whole("seed", seed, least=0)
    if n_jobs is not None and n_jobs != -1:
        checks.whole("n_jobs", n_jobs)
    outcomes: dict[int, Outcome] = {}
    ledger = None
    if checkpoint is not None:
        ledger = Ledger(checkpoint, label, (estimate, size, draws, seed))
        outcomes |= ledger.outcomes
    left = [draw for draw in range(draws) if draw not in outcomes]
    # None shows the bar on a terminal only.
    hidden = _in_a_draw.get() or (False if "ipykernel" in sys.modules else None)
    progress = tqdm(
        total=draws, initial=len(outcomes), desc=label, disable=hidden, delay=1, leave=False
    )
    with progress, closing(_run(estimate, seed, left, n_jobs, ledger is not None)) as batches:
        for finished in batches:
            outcomes |= finished
            if ledger:
                ledger.add(finished)
            progress.update(len(finished))
    ordered = [outcomes[draw] for draw in range(draws)]
    estimates = [outcome for outcome in ordered if not isinstance(outcome, str)]
    failures = Counter(outcome for outcome in ordered if isinstance(outcome, str))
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


def _run(
    estimate: Callable[[np.random.Generator], Floats],
    seed: int,
    draws: list[int],
    n_jobs: int | None,
    kept: bool,
) -> Generator[dict[int, Outcome], None, None]:
    """Yield the draws' outcomes in batches, as they finish."""
    from joblib import Parallel, delayed, effective_n_jobs

    if _in_a_draw.get() or not draws:  # the outer loop has every worker busy
        yield _run_batch(Parcel(estimate), seed, draws)
        return
    count = max(_BATCHES * (5 if kept else 1), 4 * effective_n_jobs(n_jobs))
    length = -(-len(draws) // count)
    try:
        parallel = Parallel(n_jobs=n_jobs, batch_size=1, return_as="generator_unordered")
    except ValueError:  # joblib's "multiprocessing" back end cannot stream its results
        parallel = Parallel(n_jobs=n_jobs)
    with shipped(estimate) as parcel:
        batches = (draws[first : first + length] for first in range(0, len(draws), length))
        yield from parallel(delayed(_run_batch)(parcel, seed, batch) for batch in batches)


def _run_batch(parcel: Parcel, seed: int, batch: Iterable[int]) -> dict[int, Outcome]:
    estimate, outcomes = parcel.open(), dict[int, Outcome]()
    token = _in_a_draw.set(True)
    try:
        with one_thread(), silenced():
            for draw in batch:
                generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))
                try:
                    outcomes[draw] = estimate(generator)
                except Mistake:
                    raise
                except FirmextError as error:
                    outcomes[draw] = str(error).split(". ")[0].rstrip(".") + "."
    finally:
        _in_a_draw.reset(token)
    return outcomes
