"""What the user asked for: the role of each column, and the options of ``fit``, both checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from firmext import checks
from firmext.data.columns import listed
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.options import FitOptions, checked, optional

METHODS = {
    "ols": "ordinary least squares",
    "fe": "plant fixed effects",
    "op": "Olley-Pakes",
    "lp": "Levinsohn-Petrin",
    "lp2": "Levinsohn-Petrin with every input free (LP2)",
    "acf": "Ackerberg-Caves-Frazer",
    "wooldridge": "Wooldridge",
    "gnr": "Gandhi-Navarro-Rivers",
}
TWO_STAGE = ("op", "lp", "acf", "gnr")
WITH_LAW = (*TWO_STAGE, "wooldridge")

#: The options that only some methods have, and the values that the other methods take.
ONLY_FOR: dict[str, tuple[tuple[str, ...], tuple[object, ...]]] = {
    "selection": (TWO_STAGE, (None, False)),
    "law_degree": (WITH_LAW, (3,)),
    "start": (TWO_STAGE, (None,)),
    "second_stage": (("op", "lp"), ("gmm", "nls")),
    "translog": (("acf",), (False,)),
    "form": (("wooldridge",), ("system",)),
}
HIGHEST_DEGREE = 5
FOR_GROSS_OUTPUT = (
    "(Gandhi, Navarro and Rivers 2020). Give share=, the log of that input's share of revenue, for "
    "their method; or price=, its log price; or take value added as output."
)
ONE_COLUMN = ("output", "proxy", "demand", "impute_from", "capital_per_energy", "share", "price")


@dataclass(frozen=True)
class Roles:
    """The arguments of ``ProductionFunction``. Lists may be given as one name, or as None."""

    output: str
    free: Sequence[str]
    state: Sequence[str]
    proxy: str | None
    demand: str | None
    controls: Sequence[str]
    impute: bool | Sequence[str]
    impute_from: str | None
    capital_per_energy: str | None
    share: str | None = None
    price: str | None = None
    shifters: Sequence[str] = ()

    def __post_init__(self) -> None:
        fields = vars(self)
        for role in ("free", "state", "controls", "shifters"):
            fields[role] = _names(role, fields[role])
        if not isinstance(self.impute, bool):
            fields["impute"] = _names("impute", self.impute)
        for role in ONE_COLUMN:
            if not isinstance(fields[role], str) and (fields[role] is not None or role == "output"):
                raise SpecificationError(f"{role} must name one column, such as 'log(sales)'.")

        if not self.inputs:
            raise SpecificationError("Name at least one input, in free= or state=.")
        if (self.share or self.price) and not self.proxy:
            raise SpecificationError(
                "share= and price= describe the proxy, so name it too: proxy='log(materials)'."
            )
        used = [self.output, *self.inputs, *self.linear, *self.shifters, self.share, self.price]
        used += [] if self.gross else [self.proxy]
        if twice := [name for name in used if name and used.count(name) > 1]:
            raise SpecificationError(
                f"{twice[0]!r} is named twice. A column may have one role, except that the proxy "
                "is also a free input when output is gross."
            )
        if self.capital_per_energy and len(self.state) != 1:
            raise SpecificationError(
                "capital_per_energy turns a plant's energy use into capital, so state= must name "
                "that one column."
            )
        if self.impute_from and not self.impute:
            raise SpecificationError("impute_from has no effect without impute=. Set impute=True.")

    @property
    def inputs(self) -> list[str]:
        """A proxy that has a share of revenue is an input, whether or not ``free`` lists it."""
        unlisted = self.share and self.proxy not in self.free
        return [*self.free, *self.state, *([self.proxy] if self.proxy and unlisted else [])]

    @property
    def linear(self) -> list[str]:
        """The columns that shift output and are not inputs."""
        return [*([self.demand] if self.demand else []), *self.controls]

    @property
    def gross(self) -> bool:
        """Whether output is known to be gross."""
        return bool(self.share) or self.proxy in self.free

    @property
    def covariates(self) -> list[str]:
        """The columns from which productivity is imputed."""
        usual = [self.output, *self.free, *([self.proxy] if self.proxy else [])]
        chosen = (usual if self.impute else []) if isinstance(self.impute, bool) else self.impute
        return list(dict.fromkeys(chosen))

    def is_log(self, column: str) -> bool:
        """Whether a column's role or its spelling shows that it is no level."""
        logs = (self.output, *self.inputs, self.share)
        return column in logs or column.lstrip(" -").startswith("log(")


def _starts(name: str, start: Any) -> tuple[dict[str, float], ...]:
    several = start if isinstance(start, list | tuple) else [start]
    if not several or not all(hasattr(each, "items") for each in several):
        raise SpecificationError("start must map inputs to numbers, or list such mappings.")
    return tuple(checks.named_numbers(name, each) for each in several)


class Options(FitOptions):
    """``method`` and ``degree`` may be None until ``settled``."""

    method: Any = optional(checks.one_of, METHODS)
    degree: Any = optional(checks.whole, least=0, most=HIGHEST_DEGREE)
    law_degree: int = checked(checks.whole, most=HIGHEST_DEGREE, default=3)
    selection: bool | None = optional(checks.flag)
    second_stage: str = checked(checks.one_of, ("gmm", "nls", "joint"), default="gmm")
    translog: bool = checked(checks.flag, default=False)
    form: str = checked(checks.one_of, ("system", "shared", "iv", "prodest"), default="system")
    trend: bool = checked(checks.flag, default=False)
    time_effects: bool = checked(checks.flag, default=False)
    start: Any = optional(_starts)

    def _check(self) -> None:
        for name, (methods, neutral) in ONLY_FOR.items():
            if self.method not in (None, *methods) and getattr(self, name) not in neutral:
                raise SpecificationError(
                    f"{name}= applies to the methods {', '.join(map(repr, methods))}, not to "
                    f"{self.method!r}. Leave it out, or change the method."
                )
        if self.trend and self.time_effects:
            raise SpecificationError("Year effects already contain a trend. Choose one of the two.")
        if self.translog and self.degree in (0, 1):
            raise SpecificationError("A translog needs degree=2 or more, to hold its squares.")
        if self.degree == 0 and self.method not in (None, "gnr"):
            raise SpecificationError("degree=0 is the Cobb-Douglas of method='gnr'. Use 1 or more.")
        if self.fixed and (self.translog or self.method == "gnr"):
            raise SpecificationError(
                "fixed= cannot be combined with a translog or with method='gnr', whose "
                "elasticities are not single coefficients."
            )

    @property
    def uses_proxy(self) -> bool:
        return self.method not in ("ols", "fe")

    def settled(self, roles: Roles) -> Self:
        """With the method to try first and its degree. Refuses what the columns do not allow."""
        method = self.method or ("acf" if self.translog else "gnr" if roles.share else "lp")
        degree = (2 if method == "gnr" else 3) if self.degree is None else self.degree
        settled = replace(self, method=method, degree=degree)
        checks.named_numbers("fixed", self.fixed, [*roles.inputs, *roles.linear])
        if roles.gross and not (
            self.method or roles.share or roles.price or roles.proxy in self.fixed
        ):
            raise EstimationError(
                f"The proxy {roles.proxy!r} is an input, so output is gross. Nothing identifies "
                f"its elasticity unless its price varies {FOR_GROSS_OUTPUT} To rely on prices "
                "that the data do not hold, name method='acf'."
            )
        if fault := settled.fault(roles):
            raise SpecificationError(f"method={method!r} {fault}")
        return settled

    def fault(self, roles: Roles) -> str | None:
        """Why the method cannot take these columns, if it cannot."""
        if self.uses_proxy and not roles.proxy:
            return (
                "needs proxy=: a column, such as materials or investment, that rises with "
                "productivity. Without one, use method='ols' or 'fe'."
            )
        if self.method in WITH_LAW and not roles.state:
            return (
                "needs state=: an input, such as capital, that is chosen a year ahead. If every "
                "input is free, use method='lp2'."
            )
        if roles.shifters and self.method not in WITH_LAW:
            return f"has no law of motion for shifters= to enter. Use {', '.join(WITH_LAW)}."
        if roles.gross and self.method in ("op", "lp2", "wooldridge"):
            return (
                f"cannot identify the elasticity of the proxy {roles.proxy!r}, which is an input "
                "of gross output. Give its share= of revenue and use method='gnr', or take value "
                "added as output and remove the proxy from free=."
            )
        if self.method == "gnr" and not roles.share:
            return "needs share=: the log of the proxy's cost over revenue, both nominal."
        if self.method == "gnr" and (roles.demand or roles.price):
            return "assumes that plants take prices as given and alike. Remove demand= and price=."
        return None

    def flexible(self, roles: Roles) -> list[str]:
        """The inputs whose elasticities only a second stage can give."""
        if self.method == "gnr":
            return [name for name in roles.inputs if name != roles.proxy]
        if self.method == "acf":
            return roles.inputs
        chosen = (roles.proxy, *roles.state) if self.method in TWO_STAGE else ()
        return [name for name in roles.inputs if name in chosen]

    def hidden_price(self, roles: Roles) -> bool:
        """Whether the proxy's own elasticity must come from a price that the data do not hold."""
        return roles.proxy in self.searched(roles) and not roles.price

    def searched(self, roles: Roles) -> list[str]:
        return [name for name in self.flexible(roles) if name not in self.fixed]


def read_back(specification: Mapping[str, Any]) -> tuple[Roles, Options]:
    """Rebuild the request that a result records."""
    return Roles(**specification["columns"]), Options(**specification["fit"])


def _names(role: str, names: Any) -> tuple[str, ...]:
    empty = names is None or (isinstance(names, list | tuple) and not names)
    return () if empty else listed(role, names)
