"""Running independent jobs, in parallel if asked, behind a progress bar."""

import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from mominq.exceptions import InputError

_Result = TypeVar("_Result")

_SECONDS_BEFORE_BAR = 2.0
# Larger arrays go to the workers through a file, and clearing that away can take a second.
_LARGEST_COPY = "32M"
_LARGEST_KEPT_BYTES = 30 * 2**20


def check_running_options(n_jobs: object, progress: object) -> None:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores.")
    if progress is not None and not isinstance(progress, bool):
        raise InputError(f"progress={progress!r} must be True, False, or None to show it only to a person.")


def count_workers(n_jobs: int) -> int:
    if n_jobs > 0:
        return n_jobs
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


def run(
    jobs: Sequence[Callable[[], _Result]], *, n_jobs: int, progress: bool | None, description: str
) -> Iterator[_Result]:
    """Yield each job's result, in order, as soon as it is there, so that an interruption loses little."""
    if n_jobs == 1 or len(jobs) < 2:
        results: Iterator[_Result] = map(_with_memory_kept, jobs)
    else:
        from joblib import Parallel, delayed

        workers = Parallel(n_jobs=n_jobs, return_as="generator", max_nbytes=_LARGEST_COPY)
        results = workers(delayed(_with_memory_kept)(job) for job in jobs)
    if not jobs or progress is False or (progress is None and not _someone_is_watching()):
        return results
    from tqdm.auto import tqdm

    delay = 0.0 if progress else _SECONDS_BEFORE_BAR
    return iter(tqdm(results, total=len(jobs), desc=description, delay=delay, leave=False))


def _with_memory_kept(job: Callable[[], _Result]) -> _Result:
    """Free one large block first. Until then glibc hands each large temporary back to the system.

    In a fresh worker, fetching those pages again can take as long as a user's function does.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)
    return job()


def _someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))
