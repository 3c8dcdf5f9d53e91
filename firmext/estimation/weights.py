"""``weights=`` and ``cluster=``: how much each plant counts, and which plants move together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from firmext.data import Sample, columns
from firmext.errors import DataError, RowError
from firmext.estimation.covariance import Covariance, cluster_covariance
from firmext.estimation.resampling import plant_weights
from firmext.records import Floats, Ints


@dataclass(frozen=True)
class Weights:
    """Sampling weights with a mean of one over the rows, times a bootstrap draw's counts.

    An estimator reads ``by_row`` if it can, and else ``by_plant``.
    """

    plant: Ints  #: of each row
    of_plants: Floats
    clusters: Ints  #: of each plant, numbered from 0
    cluster_name: str | None = None  #: None if each plant is a cluster
    equal: bool = True  #: whether every weight is one
    #: Where weights vary over a plant's years: each row's factor, and the error that says so.
    varying: tuple[Floats, str] | None = None
    unit: str = "plant"  #: what messages call one

    @classmethod
    def of(
        cls,
        sample: Sample,
        weights: str | None = None,
        cluster: str | None = None,
        unit: str = "plant",
    ) -> Weights:
        count = sample.n_plants
        found = cls(sample.plant, np.ones(count), np.arange(count), unit=unit)
        if weights is not None:
            found = found._weighted(sample, weights)
        return found if cluster is None else found._clustered(sample, cluster)

    @property
    def by_plant(self) -> Floats:
        if self.varying:
            raise RowError(self.varying[1])
        return self.of_plants

    @cached_property
    def by_row(self) -> Floats:
        rows = self.of_plants.take(self.plant)
        return rows * self.varying[0] if self.varying else rows

    @cached_property
    def n_clusters(self) -> int:
        return int(self.clusters.max()) + 1

    def resampled(self, generator: np.random.Generator) -> Weights:
        """One draw of the bootstrap, of whole clusters. No row is copied."""
        counts = plant_weights(generator, self.n_clusters)
        counts = counts[self.clusters] if self.cluster_name else counts
        drawn = counts if self.equal else counts * self.of_plants
        return Weights(
            self.plant, drawn, self.clusters, self.cluster_name, False, self.varying, self.unit
        )

    def covariance(self, influence: Floats, plant: Ints | None = None) -> Covariance:
        """Cluster what each plant adds to the estimates, with its weight already in it.

        If the rows of ``influence`` are not the plants, ``plant`` gives the plant of each.
        """
        if plant is None and self.cluster_name is None:  # nothing to add up, so no copy
            return self.clustered(cluster_covariance(influence))
        clusters = self.clusters if plant is None else self.clusters[plant]
        return self.clustered(cluster_covariance(influence, clusters))

    def clustered(self, matrix: Floats, method: str = "") -> Covariance:
        """Describe a covariance that is clustered on ``clusters``."""
        words = f"{method}, clustered by" if method else "clustered by"
        if self.cluster_name is None:
            return Covariance(matrix, f"{words} {self.unit}")
        count = self.n_clusters
        return Covariance(matrix, f"{words} {self.cluster_name} ({count:,})", count - 1.0)

    def _weighted(self, sample: Sample, name: str) -> Weights:
        values = sample.panel._column(name).values[sample.positions]
        if not (usable := values > 0).all():
            raise RowError(
                f"weights={name!r} must be above zero, but is missing, zero or negative at "
                f"{sample.locate(name, ~usable)} (such rows: {np.sum(~usable):,}). Fill them in, "
                "or leave them out with where()."
            )
        values = values / values.mean()
        first = values[sample.first_rows]
        if (moves := np.abs(values / first[self.plant] - 1) > 1e-9).any():
            message = (
                f"This model weighs whole {self.unit}s, but weights={name!r} changes within a "
                f"{self.unit} at {sample.locate(name, moves)}. Give each {self.unit} one weight, "
                "such as its first."
            )
            return replace(self, equal=False, varying=(values, message))
        return replace(self, of_plants=first, equal=False)

    def _clustered(self, sample: Sample, name: str) -> Weights:
        labels = columns.require(sample.panel._frame, name).iloc[sample.positions]
        codes = pd.factorize(labels)[0]  # in the plants' order, however the labels are spelt
        first = codes[sample.first_rows]
        if (codes < 0).any():
            raise RowError(
                f"cluster={name!r} is missing at {sample.locate(name, codes < 0)}. Fill it in, or "
                "leave such rows out with where()."
            )
        if (moves := codes != first[self.plant]).any():
            raise RowError(
                f"A cluster must hold whole {self.unit}s, but cluster={name!r} changes within a "
                f"{self.unit} at {sample.locate(name, moves)}. Give each {self.unit} one value, "
                "such as its first."
            )
        if first.max() < 1:
            raise DataError(f"cluster={name!r} has one value. Errors need at least two clusters.")
        return replace(self, clusters=first, cluster_name=name)
