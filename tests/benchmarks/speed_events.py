"""Event studies.

Each time runs from the estimates to the last number, and is the median of three rounds that also time a
sweep. The Medicaid study has 5 periods before the reference and 2 after it, and Lovenheim and Willén's (2019)
has 9 and 23. A table has ten values of M, with bounds and intervals. The Python package moderndid is timed
beside them if it is installed, with its extra `didhonest`: on its second call, so that its compiling is left
out.
"""

import json
from functools import partial

import numpy as np

import mominq as mq
from tests.external import external_file
from tests.linear.studies import published

from .harness import Figure, quietly, seconds
from .speed_critical import highs_sweep_seconds

MEDICAID, LONG = (external_file(f"peers/honest_{name}.json") for name in ("medicaid", "lw"))


def one_interval(restriction):
    return published(MEDICAID).fit(restriction).confidence_set("effect[2014]")[0]


def table(restriction, target=None, **options):
    study = published(LONG)
    return mq.sensitivity(lambda M: study.fit(restriction(M, **options)), np.linspace(0, 2, 10), target)


def timed(what, job, aim=None, n_rounds=3):
    rounds = np.array([(seconds(partial(quietly, job), 1), highs_sweep_seconds()) for _ in range(n_rounds)])
    time, sweeps = np.median(rounds[:, 0]), np.median(rounds[:, 0] / rounds[:, 1])
    return Figure(
        what, f"{time:.2f} s, {sweeps:.2f} sweeps", f"{aim} sweeps" if aim else "", aim and sweeps < aim
    )


def peer():
    what = "the first of these by moderndid"
    try:
        from moderndid import __version__, didhonest
    except ImportError:
        return Figure(what, "not installed")
    given, found = json.loads(MEDICAID.read_text()), []
    estimates = np.array(given["betahat"]), np.array(given["sigma"])
    job = partial(
        quietly, didhonest.create_sensitivity_results_rm, *estimates, 5, 2, m_bar_vec=np.array([1.0])
    )
    theirs, ours = seconds(lambda: found.append(job()), 2), partial(one_interval, mq.relative_magnitudes(1))
    apart = np.abs(np.array([found[0]["lb"][0], found[0]["ub"][0]]) - ours()).max()
    measured = f"{theirs:.1f} s, {theirs / seconds(ours):.0f} times ours; the ends differ by {apart:.5f}"
    return Figure(f"{what} {__version__}", measured)


def run():
    magnitudes, mean = mq.relative_magnitudes, np.full(23, 1 / 23)
    return [
        timed("Medicaid, one interval under relative magnitudes", partial(one_interval, magnitudes(1)), 0.5),
        timed("the same under smoothness", partial(one_interval, mq.smoothness(0.01))),
        peer(),
        timed("the long study, a table of relative magnitudes", partial(table, magnitudes), 25),
        timed("the same for the mean effect", partial(table, magnitudes, mean), 25),
        timed("the same with a sign too", partial(table, magnitudes, mean, bias="positive")),
        timed("a table of smoothness for the mean effect", partial(table, mq.smoothness, mean), 25),
    ]
