"""The joint likelihood of the sunk-cost model in plain NumPy, for a balanced panel.

All plants take each step at once, idle histories are computed once, the tensor grid is applied an
axis at a time, and each solution starts from the last. Scores are forward differences, for BHHH.
"""

import numpy as np
from scipy.special import ndtr

Z1, Z2 = np.linspace(-4, 4, 9), np.linspace(-4, 4, 49)


def density(x, variance):
    return np.exp(np.maximum(x * x * (-0.5 / variance), -200)) / np.sqrt(2 * np.pi * variance)


def weights(nodes, today, rho):
    table = density(nodes - rho * today[:, None], 1 - rho * rho)
    return table / table.sum(axis=1, keepdims=True)


def expect(values, rate, one, two):
    return np.tensordot(rate, one @ (values @ two.T), 1)


class Likelihood:
    def __init__(self, profits, rates, laws, discount):
        idle = ~profits.any(axis=1)
        profits = np.vstack([profits[~idle], profits[idle][:1]])
        self.counts = np.append(np.ones(len(profits) - 1), idle.sum())
        self.exports, self.profits = profits > 0, profits
        self.logs = np.log(np.where(self.exports, profits, 1))
        self.gaps, self.discount = rates - laws["exchange_rate_mean"], discount
        self.rho = laws["exchange_rate_persistence"]
        self.spread = laws["exchange_rate_sd"] / np.sqrt(1 - self.rho**2)
        self.a, self.b = np.linspace(-2.6, 2.6, 11), np.linspace(-12.5, 6.5, 45)
        self.fine = np.linspace(-14, 14, 561)
        self.value, self.share = np.zeros((2, 9, 9, 49))

    def solve(self, level, effect, rho1, rho2, v1, v2, sunk, fixed, stay, entry):
        s1, s2 = np.sqrt(v1 / (1 - rho1**2)), np.sqrt(v2 / (1 - rho2**2))
        factors = weights(Z1, Z1, self.rho), weights(Z1, Z1, rho1), weights(Z2, Z2, rho2)
        net = np.exp(level + effect * self.spread * Z1[:, None, None] + s1 * Z1[:, None] + s2 * Z2)
        net = np.minimum(net - fixed, sunk + 40 * (stay + entry))
        change = np.inf
        while change > 1e-9 * entry:
            payoff = net + self.discount * expect(self.value, *factors)
            z1, z0 = payoff / stay, (payoff - sunk) / entry
            p1, p0 = ndtr(z1), ndtr(z0)
            value = stay * (z1 * p1 + density(z1, 1)) - entry * (z0 * p0 + density(z0, 1))
            change, self.value = np.abs(value - self.value).max(), value
        change = np.inf
        while change > 1e-9:
            share = p0 + (p1 - p0) * expect(self.share, *factors)
            change, self.share = np.abs(share - self.share).max(), share
        rate, one = weights(Z1, self.gaps / self.spread, self.rho), weights(Z1, self.a / s1, rho1)
        tables = []
        for x2 in (self.b, self.fine):
            two = weights(Z2, x2 / s2, rho2)
            future = self.discount * expect(self.value, rate, one, two) - fixed
            tables.append((future, expect(self.share, rate[:1], one, two)[0]))
        return tables

    def __call__(self, values):
        level, effect, rho1, rho2, v1, v2, sunk, _, stay, entry = values
        (future, before), (fine_future, fine_before) = self.solve(*values)
        a, b, n = self.a, self.b, len(self.logs)
        h1, h2, columns = a[1] - a[0], b[1] - b[0], np.arange(a.size) * self.fine.size
        step1 = h1 * density(a - rho1 * a[:, None], v1)
        step2 = h2 * density(b - rho2 * b[:, None], v2)
        means = level + effect * self.gaps
        line, plane, loglik = np.zeros((n, a.size)), np.zeros((n, a.size, b.size)), np.zeros(n)
        for t, mean in enumerate(means):
            now = self.exports[:, t]
            x2 = (self.logs[:, t] - mean)[:, None] - a
            place = np.clip((x2[now] - self.fine[0]) / 0.05, 0, self.fine.size - 1.001)
            node, part = place.astype(int) + columns, place % 1

            def read(table, node=node, part=part):
                return table.take(node) * (1 - part) + table.take(node + 1) * part

            payoff = self.profits[now, t, None] + read(fine_future[t])
            outside = np.exp(mean + a[:, None] + b) + future[t]
            leaves, waits = ndtr(-outside / stay), ndtr((sunk - outside) / entry)
            if t == 0:
                first, was_in = h1 * density(a, v1 / (1 - rho1**2)), read(fine_before)
                chance = was_in * ndtr(payoff / stay) + (1 - was_in) * ndtr((payoff - sunk) / entry)
                line[now] = first * density(x2[now], v2 / (1 - rho2**2)) * chance
                prior = first[:, None] * h2 * density(b, v2 / (1 - rho2**2))
                plane[~now] = prior * (before * leaves + (1 - before) * waits)
            else:
                was = self.exports[:, t - 1]
                old = rho2 * ((self.logs[:, t - 1] - means[t - 1])[:, None] - a)
                rows = was & ~now
                moved = line[rows, :, None] * density(b - old[rows, :, None], v2)
                plane[rows] = (step1.T @ moved) * (h2 * leaves)
                rows = was & now
                moves = step1 * density(x2[rows, None] - old[rows, :, None], v2)
                line[rows] = (line[rows, None] @ moves)[:, 0]
                rows = ~was & now
                moves = density(x2[rows, :, None] - rho2 * b, v2)
                line[rows] = np.einsum("nab,nab->na", step1.T @ plane[rows], moves)
                rows = ~was & ~now
                moved = (plane[rows].reshape(-1, b.size) @ step2).reshape(-1, a.size, b.size)
                plane[rows] = (step1.T @ moved) * waits + 1e-100
                stayed = was[now, None]
                line[now] *= ndtr(np.where(stayed, payoff / stay, (payoff - sunk) / entry))
            totals = np.empty(n)
            totals[now], totals[~now] = line[now].sum(axis=1), plane[~now].sum(axis=(1, 2))
            line[now] /= totals[now, None]
            plane[~now] /= totals[~now, None, None]
            loglik += np.log(totals)
        return loglik


def fit(profits, rates, laws, discount, start, tol=1e-6):
    """Return the estimates, their standard errors and the log-likelihood."""
    likelihood = Likelihood(profits, rates, laws, discount)
    counts, unit = likelihood.counts, start[-1]

    def natural(x):
        return np.r_[x[:2], np.tanh(x[2:4]), np.exp(x[4:6]), unit * x[6:8], np.exp(x[8:])]

    s = np.asarray(start)
    x = np.r_[s[:2], np.arctanh(s[2:4]), np.log(s[4:6]), s[6:8] / unit, np.log(s[8:])]
    logliks = likelihood(natural(x))
    for _ in range(100):
        moved = [likelihood(natural(x + move)) for move in 1e-6 * np.eye(x.size)]
        scores = (np.array(moved) - logliks) / 1e-6
        inverse = np.linalg.inv(scores * counts @ scores.T)
        step = inverse @ scores @ counts
        if step @ scores @ counts < tol:
            break
        while counts @ (new := likelihood(natural(x + step))) < counts @ logliks - 1e-5:
            step /= 2
        x, logliks = x + step, new
    slopes = (natural(x + 1e-6) - natural(x)) / 1e-6
    return natural(x), slopes * np.sqrt(np.diag(inverse)), counts @ logliks
