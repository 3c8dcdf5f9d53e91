"""One type's model from its equations: value iteration, dense algebra and a loop over rows.

It interpolates nothing but the stationary density, and leaves out the kernel's floor on gains.
"""

from types import SimpleNamespace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import norm, t

EXPORTS, IMPORTS = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])


def option(gain, median, sd):
    """E max(gain - cost, 0) for a lognormal cost, and the probability of paying it."""
    index = np.log(gain / median) / sd
    return gain * norm.cdf(index) - median * np.exp(sd**2 / 2) * norm.cdf(index - sd), norm.cdf(
        index
    )


class Reference:
    widening = 1  #: of the shock in the data, by passing noise

    def __init__(self, economy, kind=0):
        values = {name: np.ravel(getattr(economy, name)) for name in economy.__dataclass_fields__}
        p = self.p = SimpleNamespace(
            **{name: x[min(kind, x.size - 1)] for name, x in values.items() if x.size}
        )
        edges = np.linspace(*economy.span, economy.nodes + 1)
        z = self.nodes = (edges[1:] + edges[:-1]) / 2
        self.value, chain = np.zeros((z.size, 5)), self.chain(z)
        for _ in range(int(np.log(1e-14) / np.log(p.discount))):
            self.value, self.moves = self.choose(z, chain)
        self.entrant = norm(np.log(p.entrant_sales / p.typical_sales), p.entrant_sd)
        self.candidates = self.entrant.pdf(z) * (z[1] - z[0])
        self.candidates[[0, -1]] += self.entrant.cdf(edges[0]), self.entrant.sf(edges[-1])
        born = self.candidates[:, None] * self.moves[:, 4]
        flow = np.einsum("ij,jpd->jdip", chain, self.moves[:, :4]).reshape(born.size, -1)
        self.plants = np.linalg.solve(np.eye(born.size) - flow, born.ravel()).reshape(-1, 4)
        self.entry_share, self.entry_value = born.sum(), self.candidates @ self.value[:, 4]

    def density(self, new, old, widening=1):
        p = self.p
        sd = widening * p.productivity_sd * np.exp(p.sd_size_elasticity * old)
        parts = [
            p.tail_weight**j * norm.pdf(new, old + p.drift, sd * p.tail_scale**j) for j in range(3)
        ]
        return sum(parts) / (1 + p.tail_weight + p.tail_weight**2)

    def chain(self, points, widening=1):
        weights = self.density(self.nodes, points[:, None], widening)
        return weights / weights.sum(axis=1, keepdims=True)

    def choose(self, points, chain):
        p, new = self.p, np.arange(5) == 4
        profit = (1 + p.export_ratio * EXPORTS) * np.exp(points[:, None] + p.import_gain * IMPORTS)
        u = (p.typical_sales * profit + p.discount * chain @ self.value[:, :4]).T[:, :, None]
        to_export = p.export_fixed_cost * p.export_start_factor ** (1 - np.append(EXPORTS, 0))
        to_import = p.import_fixed_cost * p.import_start_factor ** (1 - np.append(IMPORTS, 0))
        to_export, to_import = (
            to_export * p.export_entrant_factor**new,
            to_import * p.import_entrant_factor**new,
        )
        home, alone = option(u[2] - u[0], to_import, p.import_cost_sd)
        abroad, too = option(u[3] - u[1], to_import * p.import_exporter_factor, p.import_cost_sd)
        extra, sells = option(u[1] + abroad - u[0] - home, to_export, p.export_cost_sd)
        value, stays = option(u[0] + home + extra, p.fixed_cost, p.fixed_cost_sd)
        statuses = [(1 - sells) * (1 - alone), sells * (1 - too), (1 - sells) * alone, sells * too]
        return value, np.stack(statuses, axis=-1) * ((1 - p.death_rate) * stays)[..., None]

    def plant(self, rows, first_year, last_year):
        """The log-likelihood of rows with no gap, and the log of their initial conditions."""
        p, loglik, before = self.p, 0.0, None
        for row in rows.itertuples():
            status = (row.exports > 0) + 2 * (row.imports > 0)
            z = np.log(row.revenue / p.typical_sales / (1 + p.export_ratio * (row.exports > 0)))
            z = np.array([z - p.trend * (row.year - first_year)])
            moves = self.choose(z, self.chain(z))[1][0, :, status]
            if before:
                loglik += np.log(self.density(z, before.z, self.widening)[0] * moves[before.status])
            elif row.year > first_year:
                initial = np.log(self.entry_share)
                loglik += np.log(self.entrant.pdf(z[0]) * moves[4]) - initial
            else:
                initial = CubicSpline(self.nodes, np.log(self.plants[:, status]))(z[0])
            gap = None
            if row.exports > 0:
                gap = np.log(row.exports / (row.revenue - row.exports) / p.export_ratio)
                if before and before.gap is not None:
                    mean = p.export_ratio_persistence * before.gap
                    loglik += t.logpdf(gap, p.export_shock_df, mean, p.export_shock_scale)
                else:
                    loglik += norm.logpdf(gap, 0, p.export_ratio_sd)
            before = SimpleNamespace(z=z, status=status, gap=gap)
        if row.year < last_year:
            loglik += np.log(
                1 - self.chain(z, self.widening)[0] @ self.moves[:, status].sum(axis=1)
            )
        return loglik, initial
