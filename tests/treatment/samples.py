"""Published tables of counts, and simulated trials."""

import numpy as np
import pandas as pd


def expanded(counts, columns):
    return pd.DataFrame([row for row, count in counts.items() for _ in range(count)], columns=columns)


def malawi():
    """Counts that fit a teaching example of Stata's leebounds, on the data of Thornton (2008)."""
    return expanded(
        {(1, 1): 18, (1, 0): 24, (1, np.nan): 56, (0, 1): 2, (0, 0): 8, (0, np.nan): 14}, ["d", "y"]
    )


def vitamin_a():
    """The trial of Sommer and others (1986), as Balke and Pearl (1997) use it."""
    counts = {(0, 0, 0): 74, (0, 0, 1): 11514, (1, 0, 0): 34, (1, 0, 1): 2385, (1, 1, 0): 12, (1, 1, 1): 9665}
    return expanded(counts, ["z", "d", "y"])


def choices(n=1500, seed=0):
    """Abler people take the treatment and do better. It helps, and z only pushes them towards it."""
    rng = np.random.default_rng(seed)
    z, ability = rng.integers(3, size=n), rng.standard_normal(n)
    d = 1 * (ability + z > 1)
    score = ability / 2 + d / 2 + rng.standard_normal(n)
    columns = {
        "z": z,
        "d": d,
        "y": 1 * (score > 0),
        "score": score.clip(-3, 3),
        "years": 10 + d + (ability + z > 2),
    }
    return pd.DataFrame(columns).assign(school=rng.integers(60, size=n), weight=rng.uniform(0.5, 2, n))


def trial(n=2000, rates=(0.6, 0.8), seed=0):
    rng = np.random.default_rng(seed)
    d, x = rng.integers(2, size=n), rng.integers(3, size=n)
    data = pd.DataFrame({"d": d, "x": x, "seen": rng.random(n) < np.array(rates)[d]})
    data["y"] = (d / 2 + x + rng.standard_normal(n)) * np.where(data.seen, 1, np.nan)
    return data.assign(school=rng.integers(200, size=n), weight=rng.uniform(0.5, 2, n))
