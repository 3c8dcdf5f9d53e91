"""Plants that run, repair or replace a machine."""

import firmext as fx
from benchmarks.designs import Design, panel_of
from firmext.models.discrete_choice import demo


def machines(**options):
    def fit(frame):
        primitives = {"payoffs": demo.PAYOFFS, "transitions": demo.transitions()}
        model = fx.DiscreteChoice(panel_of(frame), choice="action", state="wear", **primitives)
        return model.fit(**options)

    description = "500 plants, 10 years, three choices"
    return Design(
        description, demo.TRUTH, lambda seed: demo.simulate(500, 10, seed=seed), fit, 1000
    )


DESIGNS = {"npl": machines(), "nfxp_sandwich": machines(method="nfxp", cov_type="sandwich")}
