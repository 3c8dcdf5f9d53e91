"""pydynpd, and NumPy that is tuned for one balanced model."""

import contextlib
import io
import warnings

import numpy as np

with warnings.catch_warnings(action="ignore"):  # its source has invalid escapes
    from pydynpd import regression, specification_tests


def scalar(value):
    return np.asarray(value).item()


# pydynpd 0.2.2 uses two things that NumPy 2.4 removed.
np.in1d = np.isin  # noqa: NPY201
specification_tests.float = scalar
specification_tests.math = type("math", (), {"sqrt": lambda value: scalar(value) ** 0.5})


def pydynpd(frame, command):
    with contextlib.redirect_stdout(io.StringIO()):
        model = regression.abond(command, frame.copy(), ["plant", "year"]).models[0]
    table = model.regression_table
    table = table[~table["variable"].str.startswith(("year", "_con"))]
    tests = [model.hansen.test_value, *(test.AR for test in model.AR_list)]
    return np.r_[table["coefficient"], table["std_err"], tests]


def tuned_numpy(y, x):
    """Two steps with corrected errors for y on its lag and x, as (year, plant) arrays, no gaps."""
    dy, dx = np.diff(y, axis=0), np.diff(x, axis=0)
    terms = np.stack([dy[1:], dy[:-1], dx[1:]], axis=1)
    count = len(terms)
    blocks = [np.vstack([y[: t + 1], terms[t, 2]]) for t in range(count)]
    size = count * (count + 1) // 2 + 1
    places = [np.r_[t * (t + 1) // 2 + np.arange(t + 1), size - 1] for t in range(count)]

    def project(values):
        total = np.zeros((size, values.shape[1]))
        for t in range(count):
            total[places[t]] += blocks[t] @ values[t].T
        return total

    def by_plant(residuals):
        moments = np.empty((size, y.shape[1]))
        for t in range(count):
            np.multiply(y[: t + 1], residuals[t], out=moments[places[t][0] : places[t][-2] + 1])
        moments[-1] = np.einsum("tn,tn->n", terms[:, 2], residuals)
        return moments

    def step(spread):
        weight = np.linalg.inv(spread)
        bread = np.linalg.inv(products[:, 1:].T @ weight @ products[:, 1:])
        influence = bread @ products[:, 1:].T @ weight
        signed = np.r_[1, -influence @ products[:, 0]]
        return signed, signed @ terms, bread, influence, weight

    products, half = project(terms), np.zeros((size, size))
    for t in range(count):
        half[np.ix_(places[t], places[t])] += blocks[t] @ blocks[t].T
        if t:
            half[np.ix_(places[t], places[t - 1])] -= blocks[t] @ blocks[t - 1].T
    _, residuals, _, first_influence, _ = step(half + half.T)
    moments = by_plant(residuals)
    spread = moments @ moments.T
    signed, u, bread, influence, weight = step(spread)

    direction = weight @ products @ signed
    combined = np.array([direction[places[t]] @ blocks[t] for t in range(count)])
    slope = moments @ np.einsum("tkn,tn->nk", terms[:, 1:], combined)
    response = influence @ (slope + project(terms[:, 1:] * (direction @ moments)))
    carried = response @ first_influence
    covariance = bread + response @ bread + bread @ response.T + carried @ spread @ carried.T
    tests, moments = [direction @ products @ signed], by_plant(u)
    for order in (1, 2):
        own = np.einsum("tn,tn->n", u[order:], u[:-order])
        lean = np.einsum("tkn,tn->k", terms[order:, 1:], u[:-order])
        variance = own @ own - 2 * lean @ influence @ (moments @ own) + lean @ covariance @ lean
        tests.append(own.sum() / variance**0.5)
    return np.r_[-signed[1:], np.sqrt(np.diag(covariance)), tests]
