"""The E-A-M search, for any program with a costly constraint."""

from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mominq._backend.arrays import Array, SolverFailure
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.solvers import eam, smooth
from mominq._checks import check_count, check_limit, check_nonnegative, resolve_seed, warn
from mominq._spec.context import Context
from mominq._spec.param_space import resolve_bounds, resolve_names
from mominq._spec.restrictions import resolve_restrictions
from mominq._spec.values import brief, call_user_function, per_parameter
from mominq.exceptions import ConvergenceWarning, InputError, SolverError

_Function = Callable[[Array], Any]

_DEFAULTS = eam.EamTuning()


@dataclass(frozen=True, eq=False, repr=False)
class EamResult:
    """
    The outcome of `maximize_eam`. Printing it gives a short report.

    Attributes
    ----------
    x : ndarray
        The best point at which the true level was computed and the constraint held. NaN if there was none.
    value, level : float
        The objective and the level at `x`.
    status : {"ok", "not_converged", "no_feasible_point"}
        Whether the search met its stopping rule, ran out of rounds, or never found a feasible point.
    n_evaluations, n_rounds : int
        The number of calls of `level`, and of rounds after the initial design.
    """

    x: Array
    value: float
    level: float
    status: Literal["ok", "not_converged", "no_feasible_point"]
    n_evaluations: int
    n_rounds: int

    @property
    def converged(self) -> bool:
        """Whether the search found a feasible point and then met its stopping rule."""
        return self.status == "ok"

    def __repr__(self) -> str:
        return (
            f"E-A-M search: {self.status}\n"
            f"  Maximum:     {self.value:.6g}\n"
            f"  At x:        {np.array2string(self.x, precision=5, prefix=' ' * 15)}\n"
            f"  Level there: {self.level:.6g}\n"
            f"  Work:        {self.n_evaluations} evaluations of the level, {self.n_rounds} rounds"
        )


def maximize_eam(
    objective: Any,
    constraint: _Function | None,
    level: _Function,
    bounds: Any,
    *,
    gradient: _Function | None = None,
    jacobian: _Function | None = None,
    restrictions: Any = None,
    starts: Any = None,
    tolerance: float = _DEFAULTS.tolerance,
    n_initial: int | None = None,
    max_rounds: int = _DEFAULTS.max_rounds,
    rng: Any = 0,
) -> EamResult:
    """
    Maximize ``objective(x)`` subject to ``max(constraint(x)) <= level(x)``, calling `level` seldom.

    The search evaluates the level at some points, approximates it by kriging, and maximizes the expected
    improvement to choose the next point. The feasible set need not be convex or connected.

    Parameters
    ----------
    objective : array_like or callable
        Weights p, for ``p @ x``, or a smooth function that is cheap to compute. Negate it to minimize.
    constraint : callable or None
        A cheap, smooth function that gives one or more numbers. With None the whole constraint is a black
        box: ``0 <= level(x)``.
    level : callable
        The costly function, which gives one finite number and needs no derivative. It must give the same
        number each time, so fix the seed of any simulation in it.
    bounds : list of pairs, dict or Bounds
        A finite ``(lower, upper)`` for each coordinate. A dict's keys name the coordinates, which are
        otherwise x0, x1, and so on. No function is called outside this box.
    gradient, jacobian : callable, optional
        The derivatives of `objective`, of shape (d,), and of `constraint`, of shape (J, d). The default is
        finite differences.
    restrictions : str, tuple, constraint or list, optional
        Known constraints, in the forms that ``fit`` takes, such as ``"x0 + x1 <= 1"``. `level` is called
        only where they hold.
    starts : array_like, optional
        Points to evaluate first, one in each row. Give any that are known to be feasible.
    tolerance : float, default 0.005
        A gain in the objective too small to pursue, in the objective's own units.
    n_initial : int, optional
        The size of the initial design. The default is ``10 d + 1``. Raise it for a rough level.
    max_rounds : int, default 80
        The most rounds. Each evaluates the level at up to three points.
    rng : int, Generator or None, default 0
        The seed; None draws a fresh one.

    Returns
    -------
    EamResult
        With ``x``, ``value``, ``level``, ``status``, ``converged``, ``n_evaluations`` and ``n_rounds``.

    Warns
    -----
    ConvergenceWarning
        If the rounds ran out, or no feasible point was found.

    Notes
    -----
    The point returned is always feasible, so its value never exceeds the true maximum. No search of a black
    box can prove that it missed nothing: a feasible island far narrower than the design's spacing can go
    unseen.

    References
    ----------
    Kaido, H., Molinari, F. and Stoye, J. (2019). Confidence intervals for projections of partially
    identified parameters. Econometrica 87(4), 1397-1432.

    Examples
    --------
    >>> found = maximize_eam([1, 0], lambda x: x @ x, lambda x: 1 + x[1], [(-2, 2), (-2, 2)])
    >>> round(found.value, 1)
    1.1
    """
    names, region = _region(bounds, restrictions)
    d = len(names)
    tuning = _tuning(d, tolerance, n_initial, max_rounds)
    if not callable(objective):
        weights = per_parameter(objective, names, "objective", default=0.0)
        if weights.ndim != 1:
            raise InputError(f"objective must be {d} weights or a function; got shape {weights.shape}.")
        objective, gradient = weights.__matmul__, lambda x: weights
    if constraint is None and jacobian is not None:
        raise InputError("jacobian is the derivative of constraint, which is None. Leave jacobian out.")
    try:
        inside = smooth.project((region.lower + region.upper) / 2, region)
        if inside is None:
            raise InputError("No point within bounds satisfies the restrictions. Drop or loosen one of them.")
        n_rows = 1 if constraint is None else _checked("constraint", constraint, None)(inside).size
        known = region.constraints
        found = eam.maximize(
            _checked("objective", objective, ()),
            None if constraint is None else _checked("constraint", constraint, (n_rows,)),
            _checked("level", level, ()),
            region.lower,
            region.upper,
            objective_gradient=None if gradient is None else _checked("gradient", gradient, (d,)),
            constraint_jacobian=None if jacobian is None else _checked("jacobian", jacobian, (n_rows, d)),
            below=(known.G, known.g),
            equal=(known.F, known.f),
            known=known.smooth,
            starts=None if starts is None else _starts(starts, names, region),
            rng=np.random.default_rng(resolve_seed(rng)),
            tuning=tuning,
        )
    except SolverFailure as failure:
        raise SolverError(
            f"A numerical solver failed: {failure} Try coordinates of similar size."
        ) from failure
    return _report(found, d)


def _region(bounds: Any, restrictions: Any) -> tuple[list[str], ParameterSpace]:
    sized = getattr(bounds, "lb", bounds)
    if not isinstance(sized, Sized) or isinstance(sized, str) or not len(sized):
        raise InputError(f"bounds must hold a (lower, upper) pair for each coordinate; got {brief(bounds)}.")
    given = list(bounds) if isinstance(bounds, Mapping) else [f"x{k}" for k in range(len(sized))]
    names = resolve_names(given, len(given))
    try:
        lower, upper = resolve_bounds(bounds, names)
    except InputError as error:
        raise InputError(str(error).replace("param_bounds", "bounds")) from None
    if open_sided := [name for name, width in zip(names, upper - lower, strict=True) if width == np.inf]:
        raise InputError(
            f"bounds must be finite, since the search samples the box. Limit {brief(open_sided)}."
        )
    context = Context(names, Coordinates.scaled(np.ones(len(names))), lower=lower, upper=upper)
    known = (
        Constraints.of(len(names)) if restrictions is None else resolve_restrictions(restrictions, context)
    )
    return names, ParameterSpace.of(len(names), lower, upper, known)


def _tuning(d: int, tolerance: float, n_initial: int | None, max_rounds: int) -> eam.EamTuning:
    check_nonnegative("tolerance", tolerance, strict=True)
    check_count("max_rounds", max_rounds, _DEFAULTS.min_rounds)
    if n_initial is not None:
        check_count("n_initial", n_initial, 2)
    n_points = (n_initial or 10 * d + 1) + 3 * max_rounds
    check_limit("numbers in one array", d * n_points**2, "Lower n_initial or max_rounds.")
    return eam.EamTuning(float(tolerance), n_initial, max_rounds=max_rounds)


def _starts(starts: Any, names: list[str], region: ParameterSpace) -> Array:
    points = np.atleast_2d(per_parameter(starts, names, "starts"))
    outside = ((points < region.lower) | (points > region.upper)).any(axis=1)
    if outside.any():
        raise InputError(
            f"starts has the point {points[outside][0].tolist()}, outside bounds. Move it inside."
        )
    return points


def _checked(name: str, function: Any, shape: tuple[int, ...] | None) -> _Function:
    """Wrap a user's function so that a wrong shape or a NaN is reported with the point that gave it."""
    if not callable(function):
        raise InputError(f"{name} must be a function of the point x; got {brief(function)}.")

    def call(x: Array) -> Any:
        value = call_user_function(function, x, name)
        if shape is None:
            return value
        if np.squeeze(value).shape != tuple(size for size in shape if size != 1):
            wanted = f"shape {shape}" if shape else "one number"
            raise InputError(
                f"{name} must return {wanted}, but returned shape {value.shape} at {x.tolist()}."
            )
        return value.reshape(shape) if shape else value.item()

    return call


def _report(found: eam.Incumbent, d: int) -> EamResult:
    work = found.n_evaluations, found.n_rounds
    if found.x is None:
        warn(
            f"None of the {found.n_evaluations} points evaluated was feasible, so the result is NaN. The "
            "feasible set may be empty or only small: give a feasible point in starts, or raise n_initial.",
            ConvergenceWarning,
        )
        return EamResult(np.full(d, np.nan), np.nan, np.nan, "no_feasible_point", *work)
    if not found.converged:
        warn(
            f"E-A-M had not settled after {found.n_rounds} rounds. Its point is feasible, but the maximum "
            "may be higher. Raise max_rounds or tolerance.",
            ConvergenceWarning,
        )
    return EamResult(found.x, found.value, found.level, "ok" if found.converged else "not_converged", *work)
