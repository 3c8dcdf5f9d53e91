"""LP and ACF with a plant bootstrap in NumPy and SciPy, with firmext's draws, starts and rules.

Both peers build the first stage's design once, resample by weights, and skip undrawn plants.
`OverRows` is the usual way: each trial is a regression over the rows, with exact derivatives.
`FromMoments` borrows firmext's algebra, which frees trials of the rows, and batches the starts.
"""

import math
from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.linalg.lapack import dgesv, dposv

TOL, MAX_STEPS, LONGEST, HALVINGS = 1e-10, 60, 0.25, 8


def terms(count, degree):
    return [t for d in range(degree + 1) for t in combinations_with_replacement(range(count), d)]


def polynomial(variables, degree):
    """Every monomial of the rows of an array, a row each."""
    place = {term: row for row, term in enumerate(terms(len(variables), degree))}
    table = np.ones((len(place), variables.shape[1]))
    for term, row in list(place.items())[1:]:
        np.multiply(table[place[term[:-1]]], variables[term[-1]], out=table[row])
    return table


class OverRows:
    """now and before hold phi and the inputs, a row each. The weights sum to one."""

    def __init__(self, now, before, shocks, instruments, weights):
        self.now, self.before, self.shocks, self.weights = now, before, shocks, weights
        self.instruments = None if instruments is None else instruments * weights

    def trial(self, slopes):
        """The criterion, the residuals to drive to zero, and what the derivatives need."""
        loadings = np.concatenate([[1.0], -slopes])
        w, basis = loadings @ self.now, np.ones((4, self.weights.size))
        basis[1] = x = loadings @ self.before
        np.multiply(x, x, out=basis[2])
        np.multiply(basis[2], x, out=basis[3])
        weighted = basis * self.weights
        gram = weighted @ basis.T
        g = dposv(gram, weighted @ w)[1]
        xi = w - g @ basis
        errors = xi + self.shocks if self.instruments is None else self.instruments @ xi
        value = (errors * self.weights) @ errors if self.instruments is None else errors @ errors
        return value, errors, (w, basis, weighted, gram, g, xi)

    def step(self, errors, parts):
        _, basis, weighted, gram, g, xi = parts
        direct = ((g[1:] * [1, 2, 3]) @ basis[:3]) * self.before[1:] - self.now[1:]
        pull = weighted @ direct.T
        pull[1:] -= np.array([[1], [2], [3]]) * (weighted[:3] @ (self.before[1:] * xi).T)
        change = direct - dposv(gram, pull)[1].T @ basis
        if self.instruments is not None:
            return dgesv(self.instruments @ change.T, -errors)[2], None
        scaled = change * self.weights  # Gauss-Newton
        downhill = -scaled @ errors
        step = dposv(scaled @ change.T, downhill)[1]
        return step, step @ downhill

    def descend(self, slopes):
        value, errors, parts = self.trial(slopes)
        for _ in range(MAX_STEPS + 1):
            if self.instruments is not None and np.abs(errors).max() < TOL:
                w, x = parts[0] - parts[0] @ self.weights, parts[1][1] - parts[3][0, 1]
                moments = np.array([w * x, w * w, x * x]) @ self.weights
                return slopes, -moments[0] / math.sqrt(moments[1] * moments[2])
            step, fall = self.step(errors, parts)
            if fall is not None and fall < TOL * value:
                return slopes + step, value
            step *= min(1, LONGEST / np.abs(step).max())
            for _ in range(HALVINGS + 1):
                if (there := self.trial(slopes + step))[0] < value:
                    break
                step /= 2
            else:
                return None
            slopes, (value, errors, parts) = slopes + step, there
        return None

    def search(self, starts):
        """Each ending that converged, with its rank: the lower the better."""
        return [ending for ending in map(self.descend, starts) if ending]


class FromMoments:
    plans = {}  # noqa: RUF012  (a cache, by the number of variables)

    def __init__(self, now, before, shocks, instruments, weights):
        if len(now) not in self.plans:
            listed = terms(len(now), 3)
            ways = [
                math.factorial(len(t)) / math.prod(map(math.factorial, Counter(t).values()))
                for t in listed
            ]
            factors = np.array([[*t, -1, -1, -1][:3] for t in listed])
            self.plans[len(now)] = factors, np.eye(4)[:, [len(t) for t in listed]] * ways
        self.factors, self.spread = self.plans[len(now)]
        self.roots = instruments is not None
        table = polynomial(before, 3)
        table = np.vstack([table, now, instruments if self.roots else shocks]) * np.sqrt(weights)
        self.gram, self.size = table @ table.T, len(self.factors)

    def trial(self, slopes):
        """For each row of slopes: the criterion, the moments, and the rank."""
        ones, size, end = np.ones((len(slopes), 1)), self.size, self.size + slopes.shape[1] + 1
        loadings = np.hstack([ones, -slopes, ones])
        combos = np.zeros((len(slopes), 5, end))
        combos[:, :4, :size] = loadings[:, self.factors].prod(axis=2)[:, None] * self.spread
        combos[:, 4, size:] = loadings[:, :-1]
        crossed = (combos.reshape(-1, end) @ self.gram[:end]).reshape(len(slopes), 5, -1)
        small = crossed[:, :, :end] @ combos.transpose(0, 2, 1)
        g = np.linalg.solve(small[:, :4, :4], small[:, :4, 4:])
        moments = crossed[:, 4, end:] - (g * crossed[:, :4, end:]).sum(axis=1)
        if not self.roots:
            value = small[:, 4, 4] - (g[:, :, 0] * small[:, :4, 4]).sum(axis=1)
            value += 2 * moments[:, 0] + self.gram[-1, -1]
            return value, moments, value
        w, x = small[:, 0, 4], small[:, 0, 1]
        spread = np.sqrt((small[:, 4, 4] - w * w) * (small[:, 1, 1] - x * x))
        return (moments**2).sum(axis=1), moments, (w * x - small[:, 1, 4]) / spread

    def step(self, slopes, value, moments):
        """Newton's steps by differences, and which rows have converged."""
        count, k = slopes.shape
        if self.roots:
            moved = self.trial((slopes[:, None] + 1e-7 * np.eye(k)).reshape(-1, k))[1]
            jacobian = (moved.reshape(count, k, k) - moments[:, None]).transpose(0, 2, 1) / 1e-7
            step = -np.linalg.solve(jacobian, moments[:, :, None])[:, :, 0]
            return step, np.abs(moments).max(axis=1) < TOL
        above, below = self.trial(np.vstack([slopes + 1e-4, slopes - 1e-4]))[0].reshape(2, -1)
        downhill, curvature = (below - above) / 2e-4, (above - 2 * value + below) / 1e-8
        step = downhill / np.maximum(curvature, 1e-9)
        return step[:, None], step * downhill / 2 < TOL * value

    def search(self, slopes):
        endings, shares = [], 0.5 ** np.arange(HALVINGS + 1)[:, None]
        value, moments, rank = self.trial(slopes)
        for _ in range(MAX_STEPS + 1):
            step, done = self.step(slopes, value, moments)
            endings += zip((slopes + step)[done], rank[done], strict=True)
            if done.all():
                break
            step *= LONGEST / np.maximum(LONGEST, np.abs(step).max(axis=1, keepdims=True))
            moved = (slopes[~done, None] + shares * step[~done, None]).reshape(-1, step.shape[1])
            there = self.trial(moved)
            better = there[0].reshape(-1, len(shares)) < value[~done, None]
            kept = (better.argmax(axis=1) + len(shares) * np.arange(len(better)))[
                better.any(axis=1)
            ]
            if not kept.size:
                break
            slopes, (value, moments, rank) = moved[kept], (part[kept] for part in there)
        return endings


def bootstrap(frame, method, second_stage, draws):
    """The estimates on the Chilean plants at degree 2, and those of each draw that succeeds."""
    frame = frame.sort_values(["idvar", "timevar"])
    plant = np.unique(frame["idvar"], return_inverse=True)[1]
    later = 1 + np.flatnonzero((np.diff(plant) == 0) & (np.diff(frame["timevar"]) == 1))
    data = frame[["Y", "fX1", "fX2", "sX", "pX"]].to_numpy().T
    data = np.ascontiguousarray(data - data.mean(axis=1, keepdims=True))
    n_linear = 0 if method == "acf" else 2
    flexible, inputs = data[1 + n_linear :], data[1 + n_linear : 4]
    basis = polynomial(flexible / flexible.std(axis=1, keepdims=True), 2)
    design = np.vstack([basis, data[1 : 1 + n_linear], data[:1]])
    starts = np.array([[0.1], [0.4], [0.7]])
    if method == "acf":
        totals = product((0.2, 0.5, 0.8, 1.1, 1.4), (0.1, 0.3, 0.5))
        starts = np.array([[free / 2, free / 2, state] for free, state in totals])

    def estimate(counts, attempts):
        scaled = design * np.sqrt(counts).take(plant)
        gram = scaled @ scaled.T
        first = dposv(gram[:-1, :-1], gram[-1, :-1])[1]
        columns = np.vstack([first[: len(basis)] @ basis, inputs])
        rows = later[counts.take(plant[later]) > 0]
        weights = counts.take(plant.take(rows))
        weights /= weights.sum()
        now, before = columns.take(rows, axis=1), columns.take(rows - 1, axis=1)
        shocks = instruments = None
        if method == "acf":
            z = np.vstack([before[1:3], now[3]])
            z -= (z @ weights)[:, None]
            instruments = np.linalg.inv(np.linalg.cholesky((z * weights) @ z.T)) @ z
        else:
            shocks = (data[0] - first @ design[:-1]).take(rows)
        law = second_stage(now, before, shocks, instruments, weights)
        for each in attempts:
            if endings := law.search(each):
                best = min(endings, key=lambda e: (method == "acf" and e[0].min() <= 0, e[1]))
                return np.concatenate([first[len(basis) :], best[0]])
        return None

    n_plants = plant[-1] + 1
    whole, found = estimate(np.ones(n_plants), [starts]), []
    for child in np.random.SeedSequence(0).spawn(draws):
        drawn = np.random.default_rng(child).integers(n_plants, size=n_plants)
        counts = np.bincount(drawn, minlength=n_plants).astype(float)
        found.append(estimate(counts, [whole[None], starts] if method == "acf" else [starts]))
    return whole, np.array([each for each in found if each is not None])
