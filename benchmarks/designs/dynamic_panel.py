"""Difference and system GMM, with every instrument and with few."""

import firmext as fx
from benchmarks.designs import Design, panel_of
from firmext.models.dynamic_panel.demo import simulate as slow_adjusters


def dynamic_panel(plants, **options):
    def fit(frame):
        roles = {"exogenous": "log(orders)", "predetermined": "log(capital)"}
        model = fx.DynamicPanel(
            panel_of(frame), output="log(workers)", endogenous="log(wage)", **roles
        )
        return model.fit(**options)

    truth = {"L1.log(workers)": 0.6, "log(wage)": -0.4, "log(capital)": 0.25, "log(orders)": 0.2}
    return Design(
        f"{plants:,} plants, 8 years", truth, lambda seed: slow_adjusters(plants, 8, seed=seed), fit
    )


DESIGNS = {
    "difference_gmm": dynamic_panel(2000, method="difference"),
    "system_gmm": dynamic_panel(2000, method="system"),
    "system_gmm_collapsed": dynamic_panel(2000, method="system", collapse=True),
}
