"""The corpus's answers as plain numbers, and how they differ from the frozen ones."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mominq as mq

from .cases import CASES

FROZEN = Path(__file__).with_name("frozen.json")
#: An end counts as moved beyond this share of its interval's length.
SHARE = 0.01


def frozen():
    return json.loads(FROZEN.read_text())


def answers(name):
    """Ask a case's questions. Each answer is an interval, a test or a failure, with any warnings' names."""
    found = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for label, question in CASES[name]():
            caught.clear()
            try:
                rows = _rows(question())
            except mq.exceptions.MominqError as error:
                rows = {"": {"raised": type(error).__name__}}
            ours = {
                w.category.__name__ for w in caught if issubclass(w.category, mq.exceptions.MominqWarning)
            }
            for row, answer in rows.items():
                found[f"{label} {row}".strip()] = answer | ({"warned": sorted(ours)} if ours else {})
    return found


def _rows(answer):
    if hasattr(answer, "pvalue"):
        return {"": {"test": _digits([answer.statistic, answer.critical_value, answer.pvalue])}}
    frame = answer if isinstance(answer, pd.DataFrame) else answer.bounds
    rows = {str(row): {"ends": _digits(ends)} for row, ends in frame[["lower", "upper"]].iterrows()}
    if len(getattr(answer, "intervals", ())) > 1:
        next(iter(rows.values()))["pieces"] = len(answer)
    return rows


def _digits(values):
    return [float(f"{value:.9g}") for value in values]


def differences(old, new):
    """Yield ``(kind, words)``. The kind is "inward" if a change could cost coverage, and else "other"."""
    for label in {**old, **new}:
        before, after = old.get(label, {}), new.get(label, {})
        if "ends" in before and "ends" in after:
            kinds = _moves(before["ends"], after["ends"])
        elif "test" in before and "test" in after:
            kinds = _shifts(before["test"], after["test"])
        else:
            kinds = set() if before == after else {"inward" if "ends" in before else "other"}
        if any(before.get(key) != after.get(key) for key in ("warned", "pieces")):
            kinds.add("other")
        if kinds:
            yield min(kinds), f"{label}: {_words(before)} -> {_words(after)}"


def _moves(before, after):
    if np.isnan([before, after]).any():
        return (
            set() if np.array_equal(before, after, True) else {"other" if np.isnan(before[0]) else "inward"}
        )
    finite = [abs(end) for end in before if np.isfinite(end)]
    # A ray has no length, and a point has next to none, so the size of the end stands in.
    length = before[1] - before[0] if len(finite) == 2 else max(finite, default=0.0)
    allowed = max(SHARE * length, 1e-4 * max([1.0, *finite]))
    steps = [sign * (b - a) for sign, a, b in zip((1, -1), before, after, strict=True) if a != b]
    return {"inward" if step > 0 else "other" for step in steps if abs(step) > allowed}


def _shifts(before, after):
    """A lower p-value is to a test what an inward move is to an interval."""
    if after[2] < before[2] - SHARE:
        return {"inward"}
    return set() if np.allclose(before, after, rtol=SHARE, atol=SHARE) else {"other"}


def _words(answer):
    numbers = ", ".join(f"{value:.5g}" for value in answer.get("ends", answer.get("test", [])))
    rest = [f"{key} {answer[key]}" for key in ("pieces", "warned", "raised") if key in answer]
    return " ".join([f"[{numbers}]" if "ends" in answer else f"({numbers})", *rest])
