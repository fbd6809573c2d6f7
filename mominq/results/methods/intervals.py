"""From the ends that a method found to a labelled table, with the warnings that each status calls for."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from mominq._backend.diagnostics.units import Units
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import Target, sides
from mominq._backend.search.ends import End, Pieces
from mominq._checks import warn
from mominq.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    EmptySetWarning,
    NotAvailableError,
    RegularityWarning,
    SpuriousPrecisionWarning,
    WeakInstrumentWarning,
)
from mominq.results._doubts import correction_note, listed, warn_of_few_units, warn_of_narrow_rejection
from mominq.results._source import Ends
from mominq.results._store import Store
from mominq.results.methods.monotone import through_coefficients

#: Intervals count as spuriously short when the best point needs this share of the critical value.
SPURIOUS_STRAIN = 0.9
_ROBUST = ("spur1", "spur2")
_WITHOUT_DRAWS = ("chibar", "sn2s", "rcc")


def interval_frame(
    store: Store,
    targets: dict[str, Target],
    ends: Sequence[Ends],
    *,
    alpha: float | None,
    full_output: bool = False,
    method: str = "",
    spurious: float = SPURIOUS_STRAIN,
) -> pd.DataFrame:
    """Tabulate ends, and warn about them. `alpha` is None for estimated bounds."""
    _warn(store, targets, ends, alpha, np.inf if method in _ROBUST else spurious)
    if alpha is not None:
        raise_doubts(store, store.units(targets), method)
        if doubt := store.fitted.instrument_doubts(targets, method):
            warn(doubt, WeakInstrumentWarning)
    sides = {
        "lower": [End(-np.inf, "unbounded") if low is None else low for low, _ in ends],
        "upper": [End(np.inf, "unbounded") if high is None else high for _, high in ends],
    }
    columns: dict[str, object] = {side: [float(e.value) for e in found] for side, found in sides.items()}
    if full_output:
        nowhere = np.full(len(store.context.names), np.nan)
        for side, found in sides.items():
            columns[f"critical_{side}"] = [float(end.critical) for end in found]
        for side, found in sides.items():
            points = np.empty(len(found), dtype=object)
            for i, end in enumerate(found):
                points[i] = store.context.coordinates.to_params(nowhere if end.theta is None else end.theta)
            columns[f"params_{side}"] = points
        for side, found in sides.items():
            columns[f"status_{side}"] = [end.status for end in found]
    return pd.DataFrame(columns, index=list(targets))


def hull_frame(
    store: Store,
    targets: dict[str, Target],
    find: Callable[[list[Target]], list[Pieces]],
    *,
    alpha: float,
    full_output: bool,
    has_gaps: bool,
    method: str = "",
) -> pd.DataFrame:
    """Tabulate the outer ends of sets that may be in pieces. If `find` sought `gaps`, they are a column."""
    found: dict[Target, Pieces] = {}

    def outer_ends(some: list[Target]) -> list[Ends]:
        found.update(zip(some, find(some), strict=True))
        return [(found[each][0][0], found[each][-1][1]) for each in some]

    ends = through_coefficients(store, [*targets.values()], outer_ends)
    frame = interval_frame(store, targets, ends, alpha=alpha, full_output=full_output, method=method)
    if full_output and has_gaps:
        gaps = [[(a[1].value, b[0].value) for a, b in pairwise(found.get(t, ()))] for t in targets.values()]
        frame["gaps"] = pd.Series(gaps, frame.index, object)
    return frame


def raise_doubts(store: Store, units: dict[str, Units], method: str = "") -> list[str]:
    """Raise the model's own doubts, and any about the units behind a target. Return what was said."""
    uncorrected = (
        "" if store.options.use_correction else "A new fit with use_correction=True allows for that."
    )
    if method in _WITHOUT_DRAWS:
        uncorrected = f'method="{method}" does not allow for that, and "gms" and "rsw" do.'
    for doubt in (doubts := [*store.fitted.doubts, *store.fitted.choice_doubts(method)]):
        warn(doubt, RegularityWarning)
    return [*doubts, *warn_of_few_units(units, store.facts.is_clustered, uncorrected)]


def notes_on_test(store: Store, hypothesis: Constraints | None, excess: float, method: str = "") -> list[str]:
    """Raise a test's doubts, and say if it was corrected. `excess` is statistic over critical value."""
    units, said = store.fitted.units_of((), hypothesis), []
    if units.n_bounds > 1:
        said = warn_of_narrow_rejection(units, excess, store.facts.is_clustered)
        units = units._replace(skew=0.0)
    said += raise_doubts(store, {"the null": units}, method)
    if said or not store.options.use_correction or method in _WITHOUT_DRAWS:
        return said
    return correction_note({"the null": units}, store.facts, store.fitted.tolerated_size)


def _warn(
    store: Store, targets: dict[str, Target], ends: Sequence[Ends], alpha: float | None, spurious: float
) -> None:
    found = [
        (label, side, target, end)
        for (label, target), pair in zip(targets.items(), ends, strict=True)
        for side, end in zip(("lower", "upper"), pair, strict=True)
        if end is not None
    ]
    empty = [label for label, _, _, end in found if end.status == "empty"]
    if empty and alpha is None and store.fitted.empty_estimate:
        warn(store.fitted.empty_estimate, EmptySetWarning)
    elif empty:
        why = f"Its best point violates a moment by {store.relaxation:.2f} standard errors."
        if store.relaxation == 0:
            why = "The estimate meets its own moments, but no value meets all that this method adds to them."
        warn(
            f"The confidence set for {listed(empty)} is empty, so the interval is NaN: the model is "
            f"rejected at alpha={alpha}. {why} See test_specification(), and reconsider the assumptions or "
            f"restrictions.{store.fitted.if_misfit}{box_note(store)}",
            EmptySetWarning,
        )
    if failed := [f"{label} ({side})" for label, side, _, end in found if end.status == "not_converged"]:
        warn(
            f"The search did not converge for {listed(failed)}. Such an end is the best point that passed "
            "the exact check (NaN if none did), so the interval may be too short. This is no evidence "
            "against the model. Try start_params, param_scale, tighter param_bounds or another search. A "
            "set in very many pieces has this effect too: restrict the signs or the order of parameters "
            "that can be swapped.",
            ConvergenceWarning,
        )
    if alpha is None:
        return
    if cut := [f"{label} ({side})" for label, side, target, end in found if _on_box(store, target, end)]:
        warn(
            f"The interval stops at the edge of the parameter box for {listed(cut)}: the data would allow "
            "values beyond it. Widen the box unless that edge is an assumption you mean to make.",
            BoundaryWarning,
        )
    if strained := [(label, end) for label, _, _, end in found if end.strain >= spurious]:
        warn(
            f"The model barely fits: its best point uses {max(end.strain for _, end in strained):.0%} of the "
            f"critical value, so the interval for {listed([label for label, _ in strained])} is short "
            "because the model is nearly rejected, not because the data are informative. "
            f"See test_specification().{store.fitted.if_misfit}",
            SpuriousPrecisionWarning,
        )


def _on_box(store: Store, target: Target, end: End) -> bool:
    """Tell an end at the user's box from one at a restriction, an assumption that needs no warning."""
    if end.status != "at_bound" or end.theta is None:
        return False
    return store.context.coordinates.leans_on(store.facts.box, end.theta, target.gradient(end.theta))


def box_note(store: Store) -> str:
    """Say so if the best point lies on the user's box, which may then be all that is rejected."""
    sides = store.context.coordinates.on_sides(store.facts.box, store.fitted.estimate[0])
    if not (names := [name for name, is_on in zip(store.context.names, sides, strict=True) if is_on]):
        return ""
    return (
        f" The best point lies on the edge of the parameter box for {listed(names)}, so the set may merely "
        "lie outside param_bounds: widen them."
    )


def refuse_steps(targets: Iterable[Target], what: str) -> None:
    """Refuse a method that holds a target at one value after another."""
    if any(target.has_steps for target in targets):
        raise NotAvailableError(
            f"{what} tests one value of the target at a time, and a function with steps skips most values. "
            "Use conf_int_projection(), which searches without derivatives."
        )


def refuse_ranges(targets: dict[str, Target], what: str) -> None:
    """Refuse a method that needs each target to have one value at each point."""
    if ranged := [label for label, target in targets.items() if len(sides(target)) > 1]:
        raise NotAvailableError(
            f"{what} needs targets that the parameters fix, and they only bound {listed(ranged)}, which also "
            "depends on what the players choose where the game leaves it open. Use summary, plot_bounds or "
            "any conf_int method."
        )
