"""Field cases: sieves and uniform bands.

These are judged as the other field cases are. They are in `tests/benchmarks/band_cases.py`. A band misses if
it leaves out the true curve at any point of its grid. The *published* rows fit the first 200 samples of a
case with `use_correction=False` as well, and give the median ratio of the two bands' mean widths.
"""

import numpy as np
from joblib import Parallel, delayed

from . import band_cases
from .harness import Figure, quietly
from .study_field import figure

COMPARED = ("sieve_band", "sieve_band_of_slope", "sieve_band_wavy", "sieve_band_weak", "sieve_band_steep")


def both_bands(name, seed):
    """Return whether the published band covers, and our width over its width: NaN if both are infinite."""
    design, widths = getattr(band_cases.HARD[name], "keywords", {}), []
    for use_correction in (True, False):
        rng = np.random.default_rng(seed)
        prediction, truth = band_cases.sieve_prediction(rng, use_correction=use_correction, **design)
        lower, upper = prediction.conf_int(band="uniform").to_numpy().T
        widths.append(np.mean(upper - lower))
    return np.all((lower <= truth) & (truth <= upper)), widths[0] / widths[1]


def published(name, full, n_jobs):
    n_samples = 200 if full else 4
    jobs = (delayed(quietly)(both_bands, name, (0, i)) for i in range(n_samples))
    covered, ratios = np.transpose(Parallel(n_jobs)(jobs))
    words = f"covered {covered.mean():.3f}, of {n_samples}; ours is {np.nanmedian(ratios):.1f} times as wide"
    return Figure(f"`{name}`", words, "published")


def run(full, n_jobs=1):
    own = [figure(name, full, n_jobs) for name in band_cases.HARD]
    return own + [published(name, full, n_jobs) for name in COMPARED]
