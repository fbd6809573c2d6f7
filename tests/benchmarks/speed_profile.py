"""The speed of profile intervals.

One sample of the Bugni-Canay-Shi game, n = 4,000, the interval for delta1. The baseline runs SLSQP, with
exact gradients, for the statistic and for every draw at each value that our search tested. It uses the
paper's 301 draws, and so does our side of that ratio. Its ends are where its statistic crosses its critical
value. The other figures use 1,999 draws. Times are processor time, and leave out `fit`.
"""

import time
from unittest import mock

import numpy as np

import mominq as mq
from mominq._backend.search.slices import Slices
from tests.benchmarks.harness import Figure, table
from tests.profile.baseline import PlainTest


def timed(function, *args, **kwargs):
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def interval_seconds(model, method, **options):
    """The least of three times, each on a fresh fit, since results keep their intervals."""
    return min(timed(getattr(model.fit(**options), method), "delta1")[0] for _ in range(3))


def crossings(values, margins):
    """Interpolate where the outermost accepted values give way to rejected ones."""
    first, last = np.flatnonzero(margins <= 0)[[0, -1]]
    pairs = ([first, first - 1], [last, last + 1])
    return np.array([np.interp(0, margins[pair], values[pair]) for pair in pairs])


def against_slsqp(model):
    results = model.fit(n_boot=301)
    with mock.patch.object(Slices, "at", autospec=True, side_effect=Slices.at) as trial:
        ends = results.conf_int_profile("delta1").to_numpy()[0]
    values = np.unique([call.args[1] for call in trial.call_args_list])
    plain = PlainTest(results, 0)
    slow, tests = timed(lambda: np.array([plain(value) for value in values]))
    fast = interval_seconds(model, "conf_int_profile", n_boot=301)
    gap = np.abs(crossings(values, tests[:, 0] - tests[:, 1]) - ends).max()
    return [
        Figure(
            f"speed-up over SLSQP for each draw, at the same {len(values)} values",
            f"{slow / fast:.0f} times ({fast:.2f} s against {slow:.1f} s)",
            "at least 10",
            slow >= 10 * fast,
        ),
        Figure(
            "largest difference from the baseline's ends", f"{gap:.5f}", "at most 0.005", bool(gap <= 0.005)
        ),
    ]


def against_calibrated(model):
    profile, calibrated = (interval_seconds(model, f"conf_int_{name}") for name in ("profile", "projection"))
    return [
        Figure("one profile interval", f"{profile:.2f} s", "at most 1 s", profile <= 1),
        Figure(
            "its cost in calibrated intervals",
            f"{profile / calibrated:.1f} (one takes {calibrated:.2f} s)",
            "at most 10",
            profile <= 10 * calibrated,
        ),
    ]


def run():
    model = mq.simulate.bcs_model(mq.simulate.bcs_game())
    return [*against_slsqp(model), *against_calibrated(model)]


if __name__ == "__main__":
    print(table(run()))
