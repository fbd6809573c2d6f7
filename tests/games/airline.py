"""The airline study: Table I of Kaido, Molinari and Stoye (2019), and the model behind it."""

import pandas as pd

import mominq.formula.api as smf

FORMULAS = ["lcc ~ size + presence_lcc", "oa ~ size + presence_oa"]
TOLERANCE = 0.04

DIRECT_SEARCH = pd.DataFrame.from_dict(
    {
        "lcc:Intercept": (-2.0827, -0.8492),
        "lcc:size": (0.1878, 0.4163),
        "lcc:presence_lcc": (1.7426, 1.9687),
        "lcc:rival": (-1.4433, -0.1786),
        "oa:Intercept": (0.3942, 0.6132),
        "oa:size": (0.3316, 0.5661),
        "oa:presence_oa": (0.3923, 0.5850),
        "oa:rival": (-1.4742, -0.7477),
        "corr": (0.1855, 0.85),
    },
    orient="index",
    columns=["lower", "upper"],
)

PAPER_BOX = {
    f"{player}:{term}": pair
    for player in ("lcc", "oa")
    for term, pair in {
        "Intercept": (-8, 2),
        "size": (-2, 3),
        f"presence_{player}": (-2, 10),
        "rival": (-4, 0),
    }.items()
}


def airline_model(data, *, reverse=False, **options):
    return smf.entry_game(FORMULAS[::-1] if reverse else FORMULAS, data, corr=(0, 0.85), **options)
