"""One model's intervals as an assumption is loosened, and the value at which a finding breaks down."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from mominq._checks import check_alpha, check_count, recorded_warnings, warn
from mominq._spec.values import brief, check_callable, require_numbers
from mominq.exceptions import BoundaryWarning, InputError
from mominq.results._cells import Number
from mominq.results._comparison import shared_notes, store_of_results
from mominq.results._reporting import Report, make_report, method_names, percent
from mominq.results._store import Store
from mominq.results._summary import table_of
from mominq.results._tables import Summary
from mominq.results.methods.default import conf_int
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import frame_axes, legend_above, remark_on_warnings
from mominq.results.plots.studies import plot_sensitivity, remark_on_emptiness

# The breakdown value is found to this share of itself.
_PRECISION = 1e-5
# Towards an infinite value, this many steps, each four times the last, go beyond any meaningful number.
_MOST_STEPS = 25
# The distance of an empty or an infinite end.
_FAR = 1e150


def sensitivity(
    fit: Callable[[Any], Any], values: Any, target: Any = None, *, alpha: float = 0.05
) -> "Sensitivity":
    """
    Fit a model under ever weaker versions of an assumption.

    Parameters
    ----------
    fit : callable
        ``fit(value)`` returns the results of any mominq model.
    values : array_like
        Numbers, or labels of any other kind, from the strongest assumption to the weakest. A Series gives
        its name to the tables and the plot.
    target : str, array_like, callable, feature, list or dict, optional
        What to follow. The default is an event study's first effect, and any other model's every parameter.
    alpha : float, default 0.05
        One minus the confidence level.

    Returns
    -------
    Sensitivity
        With ``frame``, ``summary``, ``plot`` and ``breakdown``.

    Examples
    --------
    >>> found = mq.sensitivity(lambda M: study.fit(mq.relative_magnitudes(M)), [0, 0.5, 1, 2])
    >>> found.breakdown()
    """
    check_callable("fit", fit, "value")
    check_alpha(alpha)
    if (
        not pd.api.types.is_list_like(values)
        or isinstance(values, set | dict)
        or not len(listed := list(values))
    ):
        raise InputError(f"values must list the values to try, in order; got {brief(values)}.")
    name = getattr(values, "name", None) or "value"
    return Sensitivity(
        fit, listed, str(name), list(target) if isinstance(target, Iterator) else target, alpha
    )


class Sensitivity:
    """
    The bounds and intervals at each value of an assumption.

    Attributes
    ----------
    frame : DataFrame
        The columns of ``summary_frame``, by value, and then by target if there are several. An empty
        estimated set has the bounds NaN.
    results : list
        What ``fit`` returned for each value.
    alpha : float
        One minus the confidence level.
    """

    def __init__(
        self, fit: Callable[[Any], Any], values: list[Any], name: str, target: Any, alpha: float
    ) -> None:
        self._fit, self._values, self._name, self.alpha = fit, values, name, alpha
        are_numbers = all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in values)
        self._numbers = require_numbers(values, "values", infinite=True) if are_numbers else None
        self.results: list[Any] = []
        self._reports: list[Report] = []
        for value in values:
            self.results.append(fit(value))
            store = self._store(self.results[-1])
            if target is None and (position := store.fitted.default_target) is not None:
                target = store.context.names[position]
            self._reports.append(make_report(store, target, alpha, "auto", "parameter"))
        self._target, frames = target, [report.frame for report in self._reports]
        self._labels = list(frames[0].index)
        if any(list(frame.index) != self._labels for frame in frames):
            raise InputError("The fits do not all have the same parameters. Give a target that they share.")
        index = pd.Index(values, name=name, tupleize_cols=False)
        if len(self._labels) > 1:
            index = pd.MultiIndex.from_product([index, self._labels], names=[name, "target"])
        frame = pd.concat(frames)
        self.frame = frame[sorted(frame, key=lambda column: column not in ("estimate", "se"))].set_axis(index)

    def breakdown(self, null: float = 0) -> Any:
        """
        Find the first value whose interval holds the null.

        It is located by root-finding, with more fits, between the first of the values that reaches the null
        and the one before. Labels that are not numbers have nothing between them.

        Parameters
        ----------
        null : float, default 0
            The target's value under the null.

        Returns
        -------
        float, label or Series
            A Series if there are several targets. The first value is returned if its interval already holds
            the null, and NaN if none does.

        Warns
        -----
        BoundaryWarning
            If no interval holds the null, or the first does and its value is not 0.
        """
        if not isinstance(null, numbers.Real) or not np.isfinite(float(null)):
            raise InputError(f"null={brief(null)} must be a finite number.")
        found = [self._breakdown(row, float(null)) for row in range(len(self._labels))]
        return found[0] if len(found) == 1 else pd.Series(found, self._labels, name="breakdown")

    def summary(self, *, title: str = "Sensitivity Analysis", digits: int = 4) -> Summary:
        """
        Tabulate the estimated bounds and the intervals by value.

        Parameters
        ----------
        title : str, optional
            The table's caption.
        digits : int, default 4
            As in the results' ``summary``.

        Returns
        -------
        Summary
            Print it, or call ``as_text``, ``as_latex``, ``as_html`` or ``as_csv``.
        """
        check_count("digits", digits, 0)
        stores, shown = [*map(self._store, self.results)], [*map(_shown, self._values)]
        is_one = len(self._labels) == 1
        stubs = [value if is_one else f"{value}: {label}" for value in shown for label in self._labels]
        is_empty = np.repeat([report.is_empty for report in self._reports], len(self._labels))
        frame = self.frame.set_axis(stubs).assign(is_empty=is_empty)
        if not all(report.is_point for report in self._reports):
            frame = frame.drop(columns=["estimate", "se"], errors="ignore")
        groups, header, rows, align = table_of(frame, percent(self.alpha), digits)
        pairs = list(zip(stores, self._reports, strict=True))
        restrictions = dict.fromkeys(
            store.stated_restrictions() or "none" for store in (stores[0], stores[-1])
        )
        facts = [
            ("Model", stores[0].fitted.description.title),
            ("Target", ", ".join(self._labels)),
            ("Restrictions", " to ".join(restrictions)),
            ("Intervals", "; ".join(dict.fromkeys(method_names(s, r.method)[1] for s, r in pairs))),
        ]
        said = [[*store.fitted.description.notes, *report.doubts] for store, report in pairs]
        notes = shared_notes(said, [f"({value})" for value in shown], every="")
        return Summary(str(title), facts, groups, [[self._name, *header[1:]]], [rows], align, notes)

    def plot(self, *, baseline: Any = None, ax: Any = None) -> Any:
        """
        Draw the estimated bounds as bars, and the intervals as whiskers, against the values.

        Parameters
        ----------
        baseline : results, optional
            One more fit, such as that with parallel trends, which is drawn on the left.
        ax : Axes, optional
            Where to draw, if there is one target. The default is a new figure, with a panel for each.

        Returns
        -------
        Figure
        """
        count, first = len(self._labels), None
        if count > 1 and ax is not None:
            raise InputError(
                f"There are {count} targets, and each takes a panel. Leave ax out, or follow one."
            )
        if baseline is not None:
            first = make_report(
                self._store(baseline),
                self._labels if self._target is None else self._target,
                self.alpha,
                "auto",
                "parameter",
            )
        axes = [get_axes(ax, figsize=None if count == 1 else (6.4, 1 + 2.2 * count))]
        if count > 1:
            figure = axes[0].figure
            figure.clear()
            axes = list(figure.subplots(count, sharex=True))
        places = self._numbers if self._numbers is not None and np.isfinite(self._numbers).all() else None
        for row, (label, each) in enumerate(zip(self._labels, axes, strict=True)):
            beside = None if first is None else first.frame.iloc[[row]]
            frame_axes(each, self._name * (row == count - 1), label)
            plot_sensitivity(
                each, self._values, places, self.frame.iloc[row::count], beside, percent(self.alpha)
            )
        remark_on_emptiness(axes[0], any(report.is_empty for report in self._reports))
        remark_on_warnings(axes[0], set().union(*(report.warned for report in self._reports)))
        legend_above(axes[0], 3)
        return axes[0].figure

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _breakdown(self, row: int, null: float) -> Any:
        ends = self.frame[["ci_lower", "ci_upper"]].to_numpy()[row :: len(self._labels)]
        # 1 for an interval above the null, -1 for one below it, 0 for one that holds it, and NaN for none.
        sides = np.where(np.isnan(ends).any(axis=1), np.nan, 1.0 * (ends[:, 0] > null) - (ends[:, 1] < null))
        has_passed = np.append(False, sides[1:] * sides[:-1] < 0) & (self._numbers is not None)
        label, first = self._labels[row], int((has_reached := (sides == 0) | has_passed).argmax())
        if not has_reached.any():
            warn(
                f"No interval for {label} holds {null:g}, up to {self._name} = {_shown(self._values[-1])}, "
                "so the breakdown value is NaN. Try further values.",
                BoundaryWarning,
            )
            return np.nan
        if self._numbers is None:
            return self._values[first]
        if not first:
            if self._numbers[0]:
                warn(
                    f"The interval for {label} holds {null:g} at the first value, {_shown(self._values[0])}, "
                    "so the finding may break down sooner. Start from a stronger assumption.",
                    BoundaryWarning,
                )
            return float(self._numbers[0])
        known = dict(zip(self._numbers.tolist(), ends, strict=True))

        def distance(value: float) -> float:
            """Return how far the interval is from the null, on the side from which it comes."""
            if value not in known:
                with recorded_warnings(silent=True):
                    frame = conf_int(
                        self._store(self._fit(value)), self._target, self.alpha, "auto", "parameter"
                    )
                known[value] = frame.to_numpy()[row]
            above, below = known[value][0] - null, null - known[value][1]
            gap = {1: above, -1: below}.get(sides[first - 1], max(above, below))
            # An end that stays on the null, as one set by a restriction does, is no root.
            return float(np.nan_to_num(gap, nan=_FAR, posinf=_FAR, neginf=-_FAR)) or -1 / _FAR

        return _first_negative(distance, *self._numbers[first - 1 : first + 1].tolist())

    @staticmethod
    def _store(results: Any) -> Store:
        if (store := store_of_results(results)) is None:
            hint = " Call its fit()." if hasattr(results, "fit") else ""
            raise InputError(f"Expected the results of a mominq model; got {type(results).__name__}.{hint}")
        return store


def _first_negative(distance: Callable[[float], float], start: float, stop: float) -> float:
    """Go just past a root, from a positive `start` to a negative `stop`, even if infinite."""
    for step in 4.0 ** np.arange(_MOST_STEPS) if np.isinf(stop - start) else ():
        known, far = (start, stop) if np.isinf(stop) else (stop, start)
        if np.isinf(far):
            value = float(np.nan_to_num(known, posinf=0, neginf=0) + np.sign(far) * step)
            start, stop = (start, value) if distance(value) < 0 else (value, stop)
    if np.isinf(stop - start):
        return stop
    reached = [stop]

    def watched(value: float) -> float:
        if (gap := distance(value)) < 0:
            reached.append(value)
        return gap

    brentq(watched, start, stop, xtol=_PRECISION**3 * abs(stop - start), rtol=_PRECISION)
    return reached[-1]


def _shown(value: Any) -> str:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return Number.of(f"{value:.6g}", float(value)) if is_number else str(value)
