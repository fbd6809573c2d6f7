"""What regularized intervals and regions ask of a model, and how they warn when the sample falls short."""

from dataclasses import dataclass

from mominq._backend.inference.regularized.surplus import just_identified, n_surplus
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.best_fit import critical_ceiling
from mominq._backend.search.view import View
from mominq._checks import warn
from mominq.exceptions import NotAvailableError, RegularityWarning
from mominq.results._store import Store

_INSTEAD = "Use conf_int_projection() or conf_int_profile()."
_ALPHA_OF_FIT = 0.05


@dataclass(frozen=True, eq=False)
class AffineView(View):
    """A view in which everything is linear. `obstacle` says why every bound from it may be too tight."""

    problem: AffineProblem
    targets: tuple[LinearTarget, ...] = ()
    obstacle: str = ""


def linear_targets(targets: dict[str, Target]) -> dict[str, LinearTarget]:
    """Refuse a target that was given as a function."""
    linear = {label: target for label, target in targets.items() if isinstance(target, LinearTarget)}
    if others := [label for label in targets if label not in linear]:
        raise NotAvailableError(
            f"The regularized method needs a linear target, but {others[0]!r} is a function. {_INSTEAD} "
            "If it is linear, write it as an expression or as weights."
        )
    if averaged := [label for label, target in linear.items() if target.averaging]:
        raise NotAvailableError(
            f"The regularized method needs known weights, but {averaged[0]!r} is an average over the "
            f"population. {_INSTEAD}"
        )
    return linear


def affine_view(store: Store, *targets: LinearTarget) -> AffineView:
    """Return the view for these targets, or refuse a model that linear programs cannot describe."""
    store.fitted.require_covariance("The regularized method")
    view = store.view(*targets, purpose="whole")
    if not isinstance(view.problem, AffineProblem):
        raise NotAvailableError(
            "The regularized method needs moments that are known to be linear in the parameters, which those "
            f"of {type(store.fitted.model).__name__} are not. {_INSTEAD}"
        )
    if not view.problem.space.constraints.is_linear:
        raise NotAvailableError(
            f"The regularized method needs linear restrictions, but one given to fit is not. {_INSTEAD}"
        )
    linear = tuple(target for target in view.targets if isinstance(target, LinearTarget))
    problem, obstacle = view.problem, ""
    if n_surplus(problem):
        problem, obstacle = just_identified(problem, view.reduced(store.fitted.estimate[0]))
        # Their combination can always be met, so it would hide that they contradict each other.
        if is_rejected(store, _ALPHA_OF_FIT):
            obstacle = f"the moments contradict each other, by {store.relaxation:.3g} standard errors"
    return AffineView(problem, view.fit, linear, None, view.lift, view.reduce, 1.0, view.tails, obstacle)


def is_rejected(store: Store, alpha: float) -> bool:
    """Tell whether the best point violates a moment by more than any critical value would allow."""
    return store.relaxation > critical_ceiling(store.fitted.problem, alpha)


def warn_irregular(doubts: dict[str, str], relaxation: float | None) -> None:
    """Warn once about the bounds that failed the check. `relaxation` is given if the sample set is empty."""
    if relaxation is not None:
        warn(
            f"No point satisfies all sample moments (the best is {relaxation:.2f} standard errors off), so "
            "there is no regularized bound and the result is NaN. This can happen by chance when the set is "
            "small. Use calibrated projection, conf_int_projection(), which allows for it.",
            RegularityWarning,
        )
    elif doubts:
        (where, obstacle), *others = doubts.items()
        warn(
            f"The regularity check fails for {where}{f' and {len(others)} more' if others else ''}: "
            f"{obstacle}. The result may cover less often than stated. Use calibrated projection, "
            "conf_int_projection(), which does not need this condition.",
            RegularityWarning,
        )
