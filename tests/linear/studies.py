"""Event studies for the tests and the benchmarks."""

import json

import numpy as np

import mominq as mq

PERIODS = [-4, -3, -2, 0, 1, 2]
ESTIMATES = np.array([0.3, -0.1, 0.2, 1.5, 2.0, 2.2])
COV = 0.02 * (0.6 ** np.abs(np.subtract.outer(PERIODS, PERIODS)) + 0.5)
RESTRICTIONS = [
    mq.relative_magnitudes(1),
    mq.relative_magnitudes(0.5, order=2, bias="negative"),
    mq.smoothness(0.8),
    mq.smoothness(0.8, bias="positive"),
]


def study(estimates=ESTIMATES, cov=COV, **options):
    return mq.EventStudy(estimates, cov, **{"periods": PERIODS, "reference": -1} | options)


def published(path):
    """Read one of the studies that HonestDiD's documentation uses."""
    given = json.loads(path.read_text())
    return mq.EventStudy(
        given["betahat"], given["sigma"], periods=given["timeVec"], reference=given["referencePeriod"][0]
    )
