"""What every speed benchmark and Monte Carlo study reports, and how time and memory are taken."""

import math
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from unittest import mock


@dataclass(frozen=True)
class Figure:
    """One measured figure, beside the published value or the goal that it is held against."""

    what: str
    measured: str
    reference: str = ""
    met: bool | None = None


def coverage_figure(what, share, n_reps, published=None, published_reps=math.inf, level=0.95):
    """A share of samples, held against a published one or else against a level that it must reach.

    It agrees if it is within three simulation errors, counting those of both studies.
    """
    measured = f"{share:.3f} ± {math.sqrt(share * (1 - share) / n_reps):.3f}"
    if published is None:
        met = share >= level - 3 * math.sqrt(level * (1 - level) / n_reps)
        return Figure(what, measured, f"at least {level}", bool(met))
    pooled = (share + published) / 2
    error = math.sqrt(pooled * (1 - pooled) * (1 / n_reps + 1 / published_reps))
    return Figure(what, measured, f"{published:.3f}", bool(abs(share - published) <= 3 * error))


def seconds(function, repeat=3):
    """The least processor time of several calls: other work on the machine disturbs it least."""
    times = []
    for _ in range(repeat):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def peak_mib(function):
    """The most memory that Python and NumPy hold at once during a call, above what they held before."""
    tracemalloc.start()
    try:
        # Each job reserves this block and never touches it. Counted, it would hide the growth of small jobs.
        with mock.patch("mominq._running._LARGEST_KEPT_BYTES", 0):
            function()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def table(figures):
    """Lay figures out as a Markdown table."""
    verdict = {True: "yes", False: "**no**", None: ""}
    rows = [f"| {f.what} | {f.measured} | {f.reference} | {verdict[f.met]} |" for f in figures]
    return "\n".join(["| figure | measured | reference | met |", "|---|---|---|---|", *rows])


def quietly(function, *args, **kwargs):
    """Call a function whose warnings are expected."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)
