"""Monte Carlo coverage of any interval, on any design."""

import numbers
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._checks import check_count, check_limit, recorded_warnings, resolve_seed, suggestion
from mominq._running import check_running_options, run
from mominq.exceptions import InputError, MominqError
from mominq.simulate._checkpoint import Checkpoint, Outcome

Replicate = Callable[[np.random.Generator], pd.DataFrame]

_SECONDS_BETWEEN_SAVES = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class CoverageResults:
    """
    The outcome of `coverage`.

    Attributes
    ----------
    table : DataFrame
        One row for each target. ``coverage_lower`` and ``coverage_upper`` are the shares of intervals that
        contain each end of the true range, ``coverage`` is the smaller of the two and ``se`` its simulation
        error, and ``coverage_set`` is the share that contain both. Then come ``median_lower``,
        ``median_upper``, ``median_length``, and the number of ``failures``: replications that raised an
        error, gave NaN as an empty interval does, or did not converge. One with no interval covers nothing.
    replications : DataFrame
        Every column that was returned, by replication and target, with the ``error`` raised and the
        classes of mominq's ``warnings``, as text.
    seed : int
        Replication i drew from ``np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,)))``.
    """

    table: pd.DataFrame
    replications: pd.DataFrame
    seed: int

    def __repr__(self) -> str:
        count = len(self.replications) // len(self.table)
        return f"Coverage in {count:,} replications\n{self.table.to_string(float_format='{:.4g}'.format)}"


def coverage(
    replicate: Replicate,
    truth: Mapping[Any, Any],
    *,
    n_reps: int = 1000,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> CoverageResults:
    """
    Measure by simulation how often an interval covers the truth.

    Parameters
    ----------
    replicate : callable
        Takes a NumPy Generator, draws a sample with it, and returns intervals as ``conf_int`` does: a frame
        with a row for each target and the columns ``lower`` and ``upper``. mominq's warnings are recorded
        instead of shown. Its errors, and numerical ones, count as failures; any other error stops the run.
    truth : dict
        For each target, its true value or the ``(lower, upper)`` ends of its identified set.
    n_reps : int, default 1000
        The number of replications. Each has its own seed, so a longer run extends a shorter one.
    rng : int, Generator or None, default 0
        The seed of the whole run. None draws a fresh one, or takes the checkpoint's.
    n_jobs : int, default 1
        The number of joblib workers, or -1 for all cores. Results do not depend on it.
    checkpoint : str or path, optional
        A file that keeps finished replications. After an interruption, the same call goes on from there. It
        repeats one finished replication first, to check that the design is still the same.
    progress : bool, optional
        Whether to show a progress bar. By default long runs show one in terminals and notebooks.

    Returns
    -------
    CoverageResults
        With a ``table`` by target, and all the ``replications``.
    """
    if not callable(replicate):
        raise InputError(
            f"replicate must be a function of a NumPy Generator; got {type(replicate).__name__}."
        )
    ranges = _true_ranges(truth)
    check_count("n_reps", n_reps)
    check_limit("replications", n_reps, "Lower n_reps.")
    check_running_options(n_jobs, progress)
    store = Checkpoint(checkpoint, list(ranges), None if rng is None else resolve_seed(rng))
    job = partial(_replication, replicate, list(ranges), store.seed)
    store.check_design(job)
    store.save()
    waiting = [number for number in range(n_reps) if number not in store.finished]
    jobs = [partial(job, number) for number in waiting]
    due = time.monotonic() + _SECONDS_BETWEEN_SAVES
    try:
        outcomes = run(jobs, n_jobs=n_jobs, progress=progress, description="Replications")
        for number, outcome in zip(waiting, outcomes, strict=True):
            store.finished[number] = outcome
            if (now := time.monotonic()) > due:
                store.save()
                # A large file is written less often, so that writing takes a twentieth of the time at most.
                due = now + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - now))
    finally:
        store.save()
    rows = [row for number in range(n_reps) for row in store.finished[number]]
    targets = pd.Index(list(ranges), tupleize_cols=False)
    index = pd.MultiIndex.from_product([range(n_reps), targets], names=["replication", "target"])
    replications = pd.DataFrame(rows, index=index)
    if (replications["error"] != "").all():
        raise InputError(f"Every replication failed. The first raised {replications['error'].iloc[0]}")
    table = [_summary(replications.iloc[at :: len(ranges)], *ends) for at, ends in enumerate(ranges.values())]
    return CoverageResults(pd.DataFrame(table, index=targets), replications, store.seed)


def _true_ranges(truth: Any) -> dict[Any, tuple[float, float]]:
    if isinstance(truth, pd.DataFrame) and {"lower", "upper"} <= set(truth.columns):
        truth = dict(zip(truth.index, truth[["lower", "upper"]].to_numpy(), strict=True))
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise InputError(
            f"truth must map each target to its value or range, as {{'x': (0, 1)}}; got {truth!r}."
        )
    ranges = {}
    for target, value in truth.items():
        ends = list(value) if pd.api.types.is_list_like(value) else [value, value]
        if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends) or not ends[0] <= ends[1]:
            raise InputError(f"truth[{target!r}] must be a number or a (lower, upper) pair; got {value!r}.")
        ranges[target] = float(ends[0]), float(ends[1])
    return ranges


def _replication(replicate: Replicate, targets: list[Any], seed: int, number: int) -> Outcome:
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    failure, intervals = "", None
    with recorded_warnings(silent=True) as heard:
        try:
            intervals = replicate(generator)
        except (MominqError, ArithmeticError, np.linalg.LinAlgError) as error:
            failure = f"{type(error).__name__}: {error}"
    ours = {category.__name__ for category, _ in heard}
    rows = [{"lower": np.nan, "upper": np.nan}] * len(targets) if failure else _rows(intervals, targets)
    return [{**row, "error": failure, "warnings": ", ".join(sorted(ours))} for row in rows]


def _rows(intervals: Any, targets: list[Any]) -> Outcome:
    if not isinstance(intervals, pd.DataFrame) or not {"lower", "upper"} <= set(intervals.columns):
        found = (
            f"the columns {list(intervals.columns)}"
            if isinstance(intervals, pd.DataFrame)
            else type(intervals).__name__
        )
        raise InputError(
            f"replicate must return a DataFrame with the columns 'lower' and 'upper'; got {found}."
        )
    labels = list(intervals.index)
    for target in targets:
        if labels.count(target) != 1:
            raise InputError(
                f"truth names {target!r}, for which replicate returned {labels.count(target)} rows instead "
                f"of one. {suggestion(target, labels)}"
            )
    records = intervals.astype({"lower": float, "upper": float}).to_dict("records")
    return [{str(key): _plain(cell) for key, cell in records[labels.index(t)].items()} for t in targets]


def _plain(cell: Any) -> Any:
    """Make a cell what a checkpoint would give back, so that resuming changes nothing."""
    if isinstance(cell, np.generic | np.ndarray | pd.Series):
        cell = cell.tolist()
    if isinstance(cell, list | tuple):
        return [_plain(item) for item in cell]
    return cell if cell is None or isinstance(cell, int | float | str) else str(cell)


def _summary(rows: pd.DataFrame, low: float, high: float) -> dict[str, float]:
    lower, upper = rows["lower"].to_numpy(dtype=float), rows["upper"].to_numpy(dtype=float)
    covers = [(lower <= end) & (end <= upper) for end in (low, high)]
    share = float(min(covers[0].mean(), covers[1].mean()))
    found = ~(np.isnan(lower) | np.isnan(upper))
    unsettled = (rows.filter(regex="^status") == "not_converged").any(axis=1).to_numpy()
    series = {"lower": lower[found], "upper": upper[found], "length": upper[found] - lower[found]}
    return {
        "coverage": share,
        "coverage_lower": covers[0].mean(),
        "coverage_upper": covers[1].mean(),
        "coverage_set": (covers[0] & covers[1]).mean(),
        "se": np.sqrt(share * (1 - share) / len(rows)),
        **{f"median_{name}": np.median(values) if found.any() else np.nan for name, values in series.items()},
        "failures": int((~found | unsettled).sum()),
    }
