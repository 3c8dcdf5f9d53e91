"""Repeating an estimate over random draws: the plant bootstrap, and the loop beneath it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from firmext import checks
from firmext.errors import Diagnostic, FirmextError, Mistake, silenced, without_rows
from firmext.estimation import progress, workers
from firmext.estimation.checkpoint import Checkpoint, Ledger, Outcome
from firmext.kernels.runtime import one_thread
from firmext.records import Floats

_in_a_draw = ContextVar("in_a_draw", default=False)


@dataclass(frozen=True)
class Draws:
    """The estimates of the draws that succeeded, in order, and the failures by reason."""

    estimates: Floats
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    @property
    def count(self) -> int:
        return len(self.estimates) + self.n_failed

    def covariance(self) -> Floats:
        """The covariance over the draws. An estimate whose 95% interval is unbounded has an
        infinite variance, and one that no draw gives has NaN.
        """
        values = self.estimates
        known = np.isfinite(values)
        counts = known.T.astype(float) @ known
        with np.errstate(divide="ignore", invalid="ignore"):
            centred = np.where(known, values - np.sum(values, 0, where=known) / known.sum(0), 0)
            covariance = np.einsum("ni,nj->ij", centred, centred) / (counts - 1)
        unbounded = np.isinf(percentiles(values, self.n_failed, 0.95)[0])
        covariance[(counts < 2) | unbounded | unbounded[:, None]] = np.nan
        covariance[unbounded, unbounded] = np.inf
        return covariance

    def warnings(
        self, what: str = "bootstrap draws", so: str = "they count as unbounded"
    ) -> list[str]:
        if not self.failures:
            return []
        reason, count = max(self.failures.items(), key=lambda item: item[1])
        text = (
            f"{self.n_failed:,} of {self.count:,} {what} failed, so {so}. The commonest cause "
            f"({count:,}): {reason}"
        )
        return [Diagnostic("failed_draws", text)]


def percentiles(draws: Floats, failed: int, level: float) -> Floats:
    """The lower and upper ends, as two rows, of the interval that holds ``level`` of all draws.

    A draw that failed, or that is NaN in a column, might have been anything, so it counts as
    beyond each end in turn. With more of them than a tail holds, the interval is unbounded. A
    column that is NaN in every draw that succeeded has no interval.
    """
    count, size = draws.shape
    if count == 0:
        return np.outer([-1, 1], np.full(size, np.inf if failed else np.nan))
    ordered = np.sort(np.where(np.isfinite(draws), draws, np.nan), axis=0)  # NaN sorts last
    known = np.isfinite(ordered).sum(axis=0)
    depth = (1 - level) / 2 * (count + failed - 1) - (count + failed - known)
    ranks = np.clip([depth, known - 1 - depth], 0, np.maximum(known - 1, 0))
    below, above = (
        np.take_along_axis(ordered, each.astype(np.intp), axis=0)
        for each in (np.floor(ranks), np.ceil(ranks))
    )
    ends = np.where(depth < 0, [[-np.inf], [np.inf]], below + ranks % 1 * (above - below))
    return np.where(known > 0, ends, np.nan)


def replicate(
    estimate: Callable[[np.random.Generator], Floats],
    *,
    size: int,
    draws: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: Checkpoint = None,
    identity: object = None,
    label: str = "Bootstrap",
) -> Draws:
    """Call ``estimate`` once a draw, and collect the ``size`` numbers that it returns each time.

    Draw i gets child i of ``SeedSequence(seed)``, whichever worker runs it. A draw that raises a
    ``FirmextError`` has failed: it is counted under the first sentence of the message.

    ``identity`` is plain data that tell this run from any other, for a checkpoint. Without it, a
    checkpoint is believed only if one of its draws comes out the same again.
    """
    checks.whole("seed", seed, least=0)
    if n_jobs is not None:
        checks.workers("n_jobs", n_jobs)
    outcomes: dict[int, Outcome] = {}
    task, ledger = partial(_run_batch, estimate, seed), None
    if checkpoint is not None:
        ledger = Ledger(checkpoint, label, (identity, size, draws, seed))
        if identity is None:
            ledger.verify(lambda draw: task([draw])[draw])
        outcomes |= ledger.outcomes
    left = [draw for draw in range(draws) if draw not in outcomes]
    # Inside another run's draw, every worker is busy already.
    batches: Any = workers.run(task, left, 1 if _in_a_draw.get() or not left else n_jobs)
    with progress.shown(label, total=draws, done=len(outcomes)) as advance, closing(batches):
        for batch in batches:
            finished = {draw: each for draw, each in batch.items() if draw not in outcomes}
            outcomes |= finished
            if ledger:
                ledger.add(finished)
            advance(len(finished))
    ordered = [outcomes[draw] for draw in range(draws)]
    estimates = [outcome for outcome in ordered if not isinstance(outcome, str)]
    failures = Counter(outcome for outcome in ordered if isinstance(outcome, str))
    return Draws(np.reshape(estimates, (len(estimates), size)), dict(failures))


def plant_weights(generator: np.random.Generator, n_plants: int) -> Floats:
    """Draw ``n_plants`` plants with replacement, and return how often each was drawn."""
    drawn = generator.integers(n_plants, size=n_plants)
    return np.bincount(drawn, minlength=n_plants).astype(np.float64)


def _run_batch(
    estimate: Callable[[np.random.Generator], Floats], seed: int, batch: Iterable[int]
) -> dict[int, Outcome]:
    # Made together, these cost half what they do between estimates, which empty the caches.
    generators = {
        draw: np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))
        for draw in batch
    }
    outcomes: dict[int, Outcome] = {}
    token = _in_a_draw.set(True)
    try:
        with one_thread(), silenced(), progress.hidden():
            for draw, generator in generators.items():
                try:
                    outcomes[draw] = estimate(generator)
                except Mistake:
                    raise
                except FirmextError as error:
                    outcomes[draw] = without_rows(error).split(". ")[0].rstrip(".") + "."
    finally:
        _in_a_draw.reset(token)
    return outcomes
