import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 120
    frame = pd.DataFrame(
        {
            "x": rng.integers(0, 6, n),
            "z": rng.integers(0, 4, n),
            "w": rng.integers(1, 400, n) / 8,
            "d": rng.random(n) < 0.5,
            "g": rng.choice(["north", "south", "west"], n),
            "lo": rng.integers(1, 9, n).astype(float),
            "school": np.arange(n) % 40,
        }
    )
    return frame.assign(hi=frame["lo"] + 2)
