"""The moment problem: all that a method knows about a model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, TypeVar
from uuid import UUID, uuid4

import numpy as np

from .. import settings
from ..arrays import Array, Columns, aligned_axes, covariance_root, leading_axes
from .bootstrap import Bootstrap, Resampler, Tails, unit_order
from .constraints import Constraints, SmoothConstraint
from .differences import secants
from .sampling import SampleSize
from .space import ParameterSpace

#: Standard deviations are kept above this share of their typical size, so that nothing divides by 0.
SD_FLOOR = 1e-7

# Beyond this many moments, an eigendecomposition at each theta costs more than the joint draws.
_MOST_MOMENTS_FOR_ROOT = 300

# Up to this many, a few thousand quasi-random draws are several times as exact as random ones.
_FEW_MOMENTS = 8

# How many points are remembered, and how many numbers of their Jacobians.
_MOST_POINTS, _MOST_NUMBERS = 1000, 10**6

_Problem = TypeVar("_Problem", bound="MomentProblem")


@dataclass(frozen=True, eq=False)
class Layout:
    """Which moments are equalities (the last ones), and which inequalities cannot cross (P by 2)."""

    n_moments: int
    n_equalities: int = 0
    pairs: Array = field(default_factory=lambda: np.empty((0, 2), dtype=int))

    @property
    def n_inequalities(self) -> int:
        return self.n_moments - self.n_equalities

    @property
    def n_split(self) -> int:
        """The number of inequalities once each equality counts as two."""
        return self.n_moments + self.n_equalities

    @cached_property
    def least(self) -> Array:
        """The value below which each moment is no longer violated."""
        return np.where(np.arange(self.n_moments) < self.n_inequalities, 0.0, -np.inf)

    def keeping(self, kept: Array) -> "Layout":
        """Return the layout of the moments that a mask keeps."""
        position = np.cumsum(kept) - 1
        pairs = position[self.pairs[kept[self.pairs].all(axis=1)]]
        return Layout(int(kept.sum()), int(kept[self.n_inequalities :].sum()), pairs)

    def split(self, values: Array, axis: Literal[0, -1] = -1) -> Array:
        """Append minus each equality's values, which turns it into two inequalities."""
        if not self.n_equalities:
            return values
        equalities = values[self.n_inequalities :] if axis == 0 else values[..., self.n_inequalities :]
        return np.concatenate([values, -equalities], axis=axis)


class Step(NamedTuple):
    """The column that jumps, and whether it does so in so many rows at once that its mean jumps too."""

    column: int
    is_coarse: bool


@dataclass(frozen=True, eq=False)
class ExactMoments:
    """Moments with no variance. They are constraints of the parameter space, and methods never see them."""

    declared: Layout
    mask: Array
    means: Callable[[Array], Array]

    def constraints(self, n_params: int) -> Constraints:
        """State them as smooth constraints; `means` gives every declared moment."""
        is_equality = np.arange(self.declared.n_moments) >= self.declared.n_inequalities

        def part(rows: Array, equal: bool) -> SmoothConstraint:
            return SmoothConstraint(lambda theta: self.means(theta)[rows], is_equality=equal)

        masks = {equal: self.mask & (is_equality == equal) for equal in (False, True)}
        return Constraints.of(n_params, smooth=tuple(part(m, e) for e, m in masks.items() if m.any()))


class Shared(dict[Hashable, Any]):
    """What a fit, or a problem and its copies, worked out. It stays behind, but a worker's jobs share one."""

    def __init__(self, name: UUID | None = None) -> None:
        self._name = name or uuid4()

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_as, (self._name,)


@lru_cache(maxsize=2)  # a job holds one problem and one fit
def _shared_as(name: UUID) -> Shared:
    return Shared(name)


class Unsent:
    """Holds a function that reads the rows of the data. It stays behind when a problem goes to a worker."""

    def __init__(self, function: Callable[..., Array] | None = None) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return Unsent, ()


class MomentProblem(ABC):
    """``E[m_j(theta)] <= 0`` for the inequalities and ``== 0`` for the equalities, in standard coordinates.

    Parameters
    ----------
    layout, space, size, bootstrap
        The moments' roles, the parameter space, the sample size and the multipliers.
    starts
        Data-driven points, one in each row, from which searches begin.
    exact
        The declared moments that had no variance and were moved into `space`.
    """

    #: Whether the sample moments have steps in theta. Their `derivatives` are then secants.
    has_steps = False
    #: Whether their expectations have a derivative, as those of an indicator of a continuous variable do.
    is_differentiable = True
    #: The standard errors within which single rows decide where a climb ends, if that is known.
    roughness = 0.0
    #: Whether their derivatives cost a pass over the rows for each parameter.
    is_dear = False
    #: Whether a descent crawls, as it does among many rare events, which leave most directions flat.
    has_slow_descents = False
    #: Whether they turn into steps when several of many parameters are large. If the problem still fits out
    #: there, single rows part the set into more pieces than any search could visit.
    saturates = False
    #: Whether their differences need long steps; None until some have been taken.
    is_noisy: bool | None = None
    _scores_at = Unsent()

    def __init__(
        self,
        layout: Layout,
        space: ParameterSpace,
        size: SampleSize,
        bootstrap: Bootstrap,
        *,
        starts: Array | None = None,
        exact: ExactMoments | None = None,
    ) -> None:
        self.layout = layout
        self.space = space
        self.size = size
        self.bootstrap = bootstrap
        self.n_params = len(space.lower)
        self.starts = np.empty((0, self.n_params)) if starts is None else np.atleast_2d(starts)
        self.exact = exact
        # Shared with the copies that `restricted` makes, so that nothing is drawn twice.
        self._shared = Shared()
        #: Unlike its id, this tells the problem from its copies on a worker too.
        self.identity = uuid4()

    def __copy__(self: _Problem) -> _Problem:
        problem = object.__new__(type(self))
        vars(problem).update(vars(self), identity=uuid4())
        return problem

    @abstractmethod
    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return the sample means and their (positive) standard deviations."""

    @abstractmethod
    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the J by d Jacobians of the means and of the standard deviations."""

    @abstractmethod
    def covariance(self, theta: Array) -> Array:
        """Return the J by J covariance of the moments."""

    @abstractmethod
    def process(self, theta: Array) -> Array:
        """Return B by J draws of the centred, studentized moments, jointly right across values of theta."""

    @abstractmethod
    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        """Return ``studentized(thetas[i])`` and ``process(thetas[i])[draws[i]]``, each in row i."""

    def scored(self: _Problem, scores: Callable[[Array], Array]) -> _Problem:
        """Take note of what gives each cluster's scores at theta, with a column for each declared moment."""
        self._scores_at = Unsent(scores)
        return self

    def scorer(self) -> Callable[[Array], Array]:
        """Return what gives S at theta, with a row for each cluster: ``S.T @ S`` is the covariance."""
        scores, kept = self._scores_at.function, slice(None) if self.exact is None else ~self.exact.mask
        assert scores is not None
        return lambda theta: scores(theta)[:, kept]

    def unit_order(self) -> Array:
        """Return the clusters in an order that the order of the data cannot change."""
        return unit_order(self.scorer()(self.space.center))

    def pooled(self, theta: Array, pool: Any, shares: Array) -> tuple[Array, Array, Array]:
        """Return the sums, over each pool of clusters, of S, of its squares, and of S times `shares`."""
        scores = self.scorer()(theta)
        return pool @ scores, pool @ scores**2, pool @ (scores * shares[:, None])

    def resampled(self: _Problem) -> _Problem:
        """Return the same moments, whose draws come from resampling the clusters."""
        problem = copy.copy(self)
        problem.bootstrap = Resampler.of(self.bootstrap, self.unit_order())
        problem._shared = Shared()
        problem._resample()
        return problem

    def _resample(self) -> None:  # noqa: B027
        """Draw now whatever needs the rows, if later work does without them."""

    def draft(self) -> "MomentProblem | None":
        """Return any far cheaper problem with about the same moments. It may only propose."""
        return None

    def slopes_at(self, thetas: Array) -> Array | None:
        """Return the Jacobian of ``t`` at the point in each row, if it is known and no draw moves with it."""
        return None

    def studentized(self, theta: Array) -> Array:
        """Return ``t = √n mean / sd``."""
        mean, sd = self.moments(theta)
        return self.size.root_n * mean / sd

    def gradient(self, theta: Array) -> Array:
        """Return D, the Jacobian of ``mean / sd``."""
        mean, sd = self.moments(theta)
        of_mean, of_sd = self.derivatives(theta)
        return (of_mean - (mean / sd)[:, None] * of_sd) / sd[:, None]

    def inequalities(self, theta: Array) -> Array:
        """Return t with each equality split in two."""
        return self._last("inequalities", theta, lambda at: self.layout.split(self.studentized(at)))

    def inequality_jacobian(self, theta: Array) -> Array:
        """Return the Jacobian of `inequalities`."""
        return self.layout.split(self.size.root_n * self._last("gradient", theta, self.gradient), axis=0)

    def violation(self, theta: Array) -> float:
        """Return the largest studentized moment, an equality counting with either sign."""
        return float(self.inequalities(theta).max(initial=-np.inf))

    def correlation(self, theta: Array) -> Array:
        sd = self.moments(theta)[1]
        return self.covariance(theta) / np.outer(sd, sd)

    def draws(self, theta: Array) -> Array:
        """Return B by J draws with the law of `process` at this one theta.

        They come from the moments' own correlation matrix, which is cheap and ignores the order of rows.
        Use `process` instead when one draw must be compared across values of theta.
        """
        if self._draws_are_joint or self._is_resampled:
            return self.process(theta)
        return self.bootstrap.multiply(self._last("root", theta, self._root))

    def draws_of(self, theta: Array, chosen: Array, free: Array | None = None) -> Columns:
        """Return draws of some moments. If they are few, they get the best of the quasi-random columns.

        What steps along the columns of `free` can absorb matters least, and so gets the worst of those.
        """
        if self._is_resampled:
            return Columns(self._last("process", theta, self.process), chosen)
        is_chosen = np.bincount(chosen) > 0
        distinct, place = is_chosen.nonzero()[0], is_chosen.cumsum()[chosen] - 1
        if len(distinct) > _FEW_MOMENTS or self.layout.n_moments > _MOST_MOMENTS_FOR_ROOT:
            if self._draws_are_joint:
                return Columns(self.process(theta), chosen)
            return Columns(self.bootstrap.multiply(self._last("root", theta, self._root)[:, distinct]), place)
        free = np.empty((self.n_params, 0)) if free is None else free
        axes = self._last("axes", np.append(distinct, free), lambda _: self._axes(distinct, free))
        root = covariance_root(self.correlation(theta)[np.ix_(distinct, distinct)])
        return Columns(self.bootstrap.multiply(axes @ root), place)

    def declared_studentized(self, theta: Array) -> Array:
        """Return t for every declared moment; an exact one is -inf if it holds and +inf if not."""
        if self.exact is None:
            return self.inequalities(theta).copy()
        declared, mask = self.exact.declared, self.exact.mask
        values = np.asarray(self.exact.means(theta), dtype=float).copy()
        values[~mask] = self.studentized(theta)
        values, mask = declared.split(values), declared.split(mask.astype(int)) != 0
        return np.where(mask, np.where(values > 1e-7, np.inf, -np.inf), values)

    def declared(self, theta: Array) -> tuple[Array, Array]:
        """Return `declared_studentized` with each equality once, and a mask of the equalities."""
        layout = self.layout if self.exact is None else self.exact.declared
        split, count = self.declared_studentized(theta), layout.n_moments
        values, is_equality = split[:count].copy(), np.arange(count) >= layout.n_inequalities
        # An exact equality can be violated on its other side.
        values[is_equality] = np.where(split[count:] == np.inf, np.inf, values[is_equality])
        return values, is_equality

    def restricted(self: _Problem, constraints: Constraints) -> _Problem:
        """Return the same moments and draws on a smaller parameter space."""
        problem = copy.copy(self)
        problem.space = self.space.restricted(constraints)
        return problem

    def with_tails(self: _Problem, tails: Tails) -> _Problem:
        """Return the same moments, whose draws follow another law."""
        problem = copy.copy(self)
        problem.bootstrap, problem._shared = replace(self.bootstrap, tails=tails), Shared()
        return problem

    def with_kappa(self: _Problem, kappa: float) -> _Problem:
        """Return the same moments and draws, with another threshold of selection."""
        problem = copy.copy(self)
        problem.size = replace(self.size, chosen_kappa=kappa)
        return problem

    def _secants(self, moments: Callable[[Array], Array], theta: Array) -> Array:
        """Return the slopes of a function that gives the means and the standard deviations, in two rows."""

        def in_errors(before: Array, after: Array) -> Array:
            return self.size.root_n * (after[0] - before[0]) / np.maximum(before[1], after[1])

        first, box = settings.CHORD_ERRORS / self.size.root_n, (self.space.lower, self.space.upper)
        return self._last("secants", theta, lambda at: secants(moments, at, in_errors, first, *box))

    @property
    def _is_resampled(self) -> bool:
        return isinstance(self.bootstrap, Resampler)

    @property
    def _draws_are_joint(self) -> bool:
        """Whether `process` is the cheapest way to draws."""
        return self.layout.n_moments > _MOST_MOMENTS_FOR_ROOT

    def _root(self, theta: Array) -> Array:
        axes = self._once("all axes", lambda: leading_axes(self.correlation(self.space.center)))
        return axes @ covariance_root(self.correlation(theta))

    def _axes(self, chosen: Array, free: Array) -> Array:
        """They are the same at every theta, or the draws would jump wherever two components change places."""
        center = self.space.center
        correlation, gradient = self._once(
            "center", lambda: (self.correlation(center), self.gradient(center))
        )
        left, values, _ = np.linalg.svd(gradient[chosen] @ free, full_matrices=False)
        root = covariance_root(correlation[np.ix_(chosen, chosen)])
        unabsorbed = root - root @ (left * values**2 / (1 + values**2)) @ left.T
        return aligned_axes(unabsorbed @ unabsorbed.T)

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self._shared:
            self._shared[name] = compute()
        return self._shared[name]

    def _last(self, name: str, theta: Array, compute: Callable[[Array], Any]) -> Any:
        """Remember a value at the latest theta: solvers ask for values and derivatives in separate calls."""
        key, kept = theta.tobytes(), self._shared.get(name)
        if kept is None or kept[0] != key:
            kept = self._shared[name] = (key, compute(theta))
        return kept[1]

    def _recent(self, name: str, theta: Array, compute: Callable[[Array], Any]) -> Any:
        """Remember a small value that is dear at many points: every end starts from the same few."""
        key, kept = theta.tobytes(), self._once(name, dict)
        value = kept[key] = kept.pop(key) if key in kept else compute(theta)
        if len(kept) > min(_MOST_POINTS, _MOST_NUMBERS // max(self.layout.n_moments * self.n_params, 1)) + 1:
            del kept[next(iter(kept))]
        return value
