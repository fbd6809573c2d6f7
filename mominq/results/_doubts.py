"""What the diagnostics found, in words: the measured value, what it does to an interval, and the remedy."""

from mominq._backend.diagnostics.strength import Strength
from mominq._backend.diagnostics.units import TOLERATED_SIZE, Units
from mominq._checks import warn
from mominq.exceptions import FewClustersWarning, FewObservationsWarning
from mominq.results._source import ModelFacts


def listed(labels: list[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    return ", ".join(distinct[:8]) + (f" and {len(distinct) - 8} more" if len(distinct) > 8 else "")


def warn_of_few_units(units: dict[str, Units], is_clustered: bool, uncorrected: str = "") -> list[str]:
    """Warn where too few units carry a target, and return what was said.

    `uncorrected` is the remedy if Student's t was not used. Otherwise only what it cannot mend is said.
    """
    said, noun = [], "clusters" if is_clustered else "rows"
    pool = "Pool it with similar groups, trim extreme weights, or do not report it."
    if is_clustered:
        pool = (
            "A cluster's own dummy has no valid interval. For others, more clusters must carry the contrast."
        )
    few = {label: each for label, each in units.items() if each.is_too_few}
    quiet = {label: each for label, each in units.items() if each.is_too_quiet and label not in few}
    if few:
        said.append(
            f"{_resting(few, noun)} So few cannot show their own variance, and inference may be far too "
            f"confident. {pool}"
        )
    if quiet:
        share = min(each.observed for each in quiet.values())
        said.append(
            f"{_resting(quiet, noun)} Their residuals have only {share:.1%} of the variance that the others "
            "would suggest. If that is chance, as when a rare outcome never occurs in them, inference is "
            f"too confident. {pool}"
        )
    if skewed := {label: each for label, each in units.items() if each.is_too_skewed and label not in few}:
        said.append(
            f"{_resting(skewed, noun)} That is more than a correction can be trusted to mend, so inference "
            "may be too confident. Use larger cells, logarithms, or a cap on the outcome."
        )
    rest = {
        label: each
        for label, each in units.items()
        if each.size > TOLERATED_SIZE and label not in few | skewed
    }
    if uncorrected and rest:
        size = max(each.size for each in rest.values())
        said.append(
            f"{_resting(rest, noun)} A 5% test then rejects about {size:.0%} of the time. {uncorrected}"
        )
    for sentence in said:
        warn(sentence, FewClustersWarning if is_clustered else FewObservationsWarning)
    return said


def warn_of_narrow_rejection(units: Units, excess: float, is_clustered: bool) -> list[str]:
    """Warn of a rejection that an allowance for skewness would undo, and return what was said."""
    if not 1 < excess < units.doubted:
        return []
    noun = "clusters" if is_clustered else "rows"
    said = (
        f"{_resting({'the null': units}, noun, is_doubted=True)} That may raise the "
        f"critical value by {units.doubted - 1:.0%}, and the statistic exceeds it by only {excess - 1:.0%}: "
        "do not rely on this rejection."
    )
    warn(said, FewClustersWarning if is_clustered else FewObservationsWarning)
    return [said]


def correction_note(units: dict[str, Units], facts: ModelFacts, tolerated: float) -> list[str]:
    """Say which critical values come from Student's t."""
    count = facts.size.n_clusters
    corrected = {label: each for label, each in units.items() if each.size > each.tolerance(tolerated, count)}
    if not corrected:
        return []
    dof, stretch = (
        min(each.tails().dof for each in corrected.values()),
        max(each.stretch for each in corrected.values()),
    )
    raised = f" They are raised by up to {stretch - 1:.0%} for skewness." * (stretch > 1)
    return [
        f"{_resting(corrected, 'clusters' if facts.is_clustered else 'rows')} Critical values therefore come "
        f"from Student's t, with as few as {dof:.3g} degrees of freedom, and allow for the variance that the "
        f"fit hides.{raised} fit(use_correction=False) gives the large-sample ones."
    ]


def relaxed_bounds(relaxation: float) -> str:
    return (
        "No parameter value satisfies all sample moments, so the bounds are those of the values that come "
        f"closest, within {relaxation:.3g} standard errors. They can be very narrow by chance, and can "
        "shrink as assumptions are weakened: judge precision by the intervals."
    )


def frail_restriction(units: Units, is_clustered: bool) -> str:
    return (
        f"A restriction that binds, or nearly does, rests on few {'clusters' if is_clustered else 'rows'}: "
        f"in effect {units.number:.3g}, whose residuals have {units.reported:.0%} of the variance that the "
        "others would suggest. Their noise can then shorten every interval, or reject a true model. Drop "
        "that restriction, or pool the group with similar ones."
    )


def constant_moments(names: list[str]) -> str:
    return (
        f"Some moments have no variance in the sample, and are imposed exactly: {listed(names)}. Others rest "
        "on few or skewed rows, so these may be cells in which a rare outcome merely did not occur, and "
        "intervals may be far too short. Pool such cells. If a limit is truly known, give it as a "
        "restriction."
    )


def too_weak(weak: dict[str, Strength], what: str, remedy: str) -> str:
    """Say that the instruments are too weak or too many for these targets, if there are any."""
    if not weak:
        return ""
    worst = max(weak.values(), key=lambda each: (each.bias, each.size))
    count = f"{worst.n_instruments} excluded instrument{'s' * (worst.n_instruments > 1)}"
    harm = f"could miss {worst.size:.0%} of the time at the 95% level"
    harm = f"is biased by about {worst.bias:.2g} standard errors" if worst.is_biased else harm
    return (
        f"With a robust first-stage F of {worst.statistic:.3g} on {count}, the {what} for "
        f"{listed(list(weak))} {harm}. {remedy}"
    )


def _resting(units: dict[str, Units], noun: str, is_doubted: bool = False) -> str:
    worst = max(units.values(), key=lambda each: each.size)
    start, which = (
        f"Inference on {listed(list(units))} rests on few {noun}",
        " for the worst" * (len(units) > 1),
    )
    if (worst.is_skewed or is_doubted) and not worst.is_too_few:
        ties = f", with {worst.n_bounds} bounds that may bind" * (worst.n_bounds > 1)
        return f"{start} for data so skewed: the estimate's own skewness is {worst.skew:.2g}{which}{ties}."
    return (
        f"{start}: in effect {worst.number:.3g}{which}, whose residuals show {worst.shown:.0%} of their "
        "variance."
    )
