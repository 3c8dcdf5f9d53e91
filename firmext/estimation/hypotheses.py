"""Wald tests of restrictions that are written as equations."""

import re
from collections.abc import Collection, Sequence
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
import scipy

from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.covariance import Covariance
from firmext.estimation.gmm import inverse_root
from firmext.formula import Formula, with_aliases
from firmext.records import Floats


def wald(
    restrictions: str | Sequence[str],
    params: pd.Series,
    covariance: Floats,
    degrees_of_freedom: Floats,
    fixed: Collection[str],
) -> pd.Series:
    names, values = list(params.index), params.to_dict()
    gaps, rows = [], []
    for sides in _equations(restrictions, names):
        (left, rising), (right, falling) = (each.differentiate(values, names) for each in sides)
        gaps.append(float(left - right))
        rows.append([float(rising.get(name, 0) - falling.get(name, 0)) for name in names])
    jacobian, variances = np.array(rows), np.diag(covariance)
    for name, used, variance in zip(names, np.abs(jacobian).sum(axis=0), variances, strict=True):
        if used and not np.isfinite(variance) and name not in fixed:
            raise EstimationError(f"{name} has no finite standard error, so it cannot be tested.")
    if not np.isfinite(gaps).all() or not np.isfinite(jacobian).all():
        raise EstimationError("A restriction is not defined at the estimates.")
    finite = np.where(np.isfinite(covariance), covariance, 0)
    joint = Covariance(finite, "", degrees_of_freedom).through(jacobian)
    root, df = inverse_root(joint.matrix), len(gaps)
    if root.shape[1] < df:
        raise SpecificationError(
            "A restriction repeats the others, or names no estimated parameter. Remove it."
        )
    statistic = float(np.sum((gaps @ root) ** 2))
    degrees = np.min(joint.degrees_of_freedom)
    if degrees < 1e6:
        p = scipy.special.fdtrc(df, degrees, statistic / df)
    else:
        p = scipy.special.chdtrc(df, statistic)
    return pd.Series({"statistic": statistic, "df": df, "p": p}, name="test")


def _equations(
    restrictions: str | Sequence[str], names: list[str]
) -> list[tuple[Formula, Formula]]:
    """The two sides of each. Names may hold commas and equals signs of their own."""
    texts = [restrictions] if isinstance(restrictions, str) else restrictions
    if (
        not isinstance(texts, list | tuple)
        or not texts
        or not all(isinstance(t, str) for t in texts)
    ):
        raise SpecificationError("wald takes an equation, such as 'a + b = 1', or a list of them.")
    equations: list[tuple[Formula, Formula]] = []
    for text in texts:
        plain, aliases = with_aliases(text, names)
        depths = accumulate((each == "(") - (each == ")") for each in plain)
        pairs = zip(plain, depths, strict=True)
        for equation in "".join(";" if each == (",", 0) else each[0] for each in pairs).split(";"):
            sides = re.split("==?", equation)
            for alias, name in aliases.items():
                sides = [side.replace(alias, name) for side in sides]
            sides += ["0"] * (len(sides) == 1)
            equations += pairwise(Formula(side, names, "The restriction") for side in sides)
    return equations
