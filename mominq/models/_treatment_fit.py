"""How bounds on treatment effects answer: in closed form, or from two normal bounds on each mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import Units, fewest
from mominq._backend.families.treatment.responses import SIGNS, is_fall
from mominq._backend.inference.imbens_manski import imbens_manski
from mominq._backend.inference.least_estimates import ImplicationTest, UpperLimit, as_normal
from mominq._backend.inference.never_empty import NormalBounds
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Tails
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.ends import End
from mominq._backend.search.polyhedra import linear_range
from mominq._backend.search.view import Question, View
from mominq._checks import check_limit
from mominq.exceptions import NotAvailableError
from mominq.models._effect_fit import EffectFit
from mominq.results._source import Cover, Ends, FitOptions

if TYPE_CHECKING:
    from mominq.models._treatment import TreatmentBounds

_WITHOUT_ROWS = "resamples rows, and these bounds draw the errors of their cells' means."


class TreatmentFit(EffectFit):
    """Values are in the units of the model's cells until they become ends. Each has its side's sign."""

    model: "TreatmentBounds"
    method_names = MappingProxyType(
        {"closed_form": ("closed form", "Imbens and Manski (2004), allowing for small cells and tied bounds")}
    )

    def __init__(self, model: "TreatmentBounds", options: FitOptions) -> None:
        if options.bootstrap == "rows":
            raise NotAvailableError(f'bootstrap="rows" {_WITHOUT_ROWS} Leave it out.')
        super().__init__(model, options)
        self.breaches = model._assumptions.breaches()
        self.default_target = model.param_names.index("effect") if "effect" in model.param_names else None
        self._responses, self._cells, self._space = model._responses, model._responses.cells, model._possible
        self._limits = dict[bytes, UpperLimit]()
        self.draws_closed_form = self._responses.has_rivals
        widest = max(len(side.estimates) for side in self._responses.sides.values())
        check_limit(
            "numbers in one array",
            4 * widest * options.n_boot,
            "Lower n_boot, or group the instrument's values.",
        )

    @cached_property
    def tests(self) -> list[ImplicationTest]:  # type: ignore[override]
        if not (implied := self._responses.implications):
            return []
        return [ImplicationTest(implied, self._cells, self.bootstrap, self.options.use_correction)]

    @cached_property
    def problem(self) -> AffineProblem:
        """Each bound is replaced by a normal one that has its limits, so no law is left to add."""
        limits = [
            self._limit(sign * np.eye(self._responses.n_treatments)[t])
            for t, sign in self._responses.finite_sides
        ]
        normal = as_normal([*filter(None, limits)], self._cells)
        return self.model._problem_of(*normal, self.bootstrap).restricted(self.restrictions)

    def tails(
        self, targets: Sequence[Target], hypothesis: Constraints | None = None, allowed_for: float = 1.0
    ) -> Tails:
        return Tails()

    def view(self, question: Question) -> View:
        if any(target.averaging for target in question.targets) and question.purpose != "estimate":
            raise NotAvailableError(
                "These bounds take no average over the population. Write the target in the means."
            )
        return super().view(question)

    def drawn(self, view: View, resample: bool = False) -> View:
        if resample:
            raise NotAvailableError(f'This test {_WITHOUT_ROWS} Use method="gms".')
        return super().drawn(view)

    def relaxation_of(self, view: View) -> NoReturn:
        raise NotAvailableError(
            f"SPUR {_WITHOUT_ROWS} conf_int_robust() needs none for a mean, or a difference of two, with no "
            "restrictions."
        )

    def normal_bounds(self, target: LinearTarget) -> NormalBounds | None:
        if self._obstacle(target):
            return None
        weights = self._weights(target)
        limits = [self._limit(sign * weights) for sign in SIGNS]
        is_finite = np.array([each is not None for each in limits])
        values, sd = self._responses.estimated(weights), np.zeros(2)
        medians, factor = as_normal([*filter(None, limits)], self._cells)
        values[is_finite], sd[is_finite] = (
            np.maximum(values[is_finite], medians),
            np.linalg.norm(factor, axis=0),
        )
        correlation = -float(factor.prod(axis=1).sum()) / sd.prod() if sd.prod() else 0.0
        ends, possible = self._ends(target, values), self._range(target)
        return NormalBounds(
            ends, self.model._unit * sd, np.zeros((2, 3)), correlation, Tails(), None, possible
        )

    def bound_errors(self, targets: Sequence[LinearTarget]) -> Array:
        if self.restrictions:
            return super().bound_errors(targets)
        limits = [[self._limit(sign * self._weights(target)) for sign in SIGNS] for target in targets]
        found = [
            [np.nan if each is None or each.has_ties else self._cells.sd(each.estimate) for each in pair]
            for pair in limits
        ]
        return self.model._unit * np.array(found)

    def _ignored(self, targets: list[LinearTarget]) -> str:
        limits = (self._limit(sign * self._weights(target)) for target in targets for sign in SIGNS)
        return "Several estimates nearly tie for a bound." * any(each and each.has_ties for each in limits)

    def _obstacle(self, target: Target) -> str:
        if obstacle := super()._obstacle(target):
            return obstacle
        assert isinstance(target, LinearTarget)
        has_one = self._responses.has_closed_form(self._weights(target))
        return "" if has_one else "a monotone response ties these means together"

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        found = []
        for slope in self._slopes(targets):
            limits = [self._limit(sign * self._weights(LinearTarget(slope))) for sign in SIGNS]
            found.append(
                fewest([self._design_units, *(self._cells.units(each.estimate) for each in limits if each)])
            )
        return found

    def _count_rows(self, rows: Array) -> list[Units]:
        return self._count([*map(LinearTarget, rows)])

    def _estimated(self, target: LinearTarget) -> tuple[End, End]:
        return self._ends(target, self._responses.estimated(self._weights(target)))

    def _interval(self, target: LinearTarget, alpha: float, cover: Cover, is_published: bool) -> Ends:
        weights = self._weights(target)
        if is_published:
            return self._ends(target, *self._published(weights, alpha, cover))
        # The target's own ends may not show that the bounds on one of its means have crossed.
        strains = [self._strain(row, alpha) for row in np.eye(len(weights))[weights != 0]]
        strain = max(self._strain_of_order(weights, alpha), *strains, 0.0)
        if strain > 1:
            return End(np.nan, "empty"), End(np.nan, "empty")
        values, _, critical = self._outer(weights, alpha, cover)
        low, high = self._ends(target, np.maximum(values, self._responses.estimated(weights)), critical)
        return replace(low, strain=strain), replace(high, strain=strain)

    def _published(self, weights: Array, alpha: float, cover: Cover) -> tuple[Array, Array]:
        bounds = [self._responses.bound(sign * weights) for sign in SIGNS]
        sd = np.array(
            [self._cells.sd(each.tightest()) if np.isfinite(each.value) else 0.0 for each in bounds]
        )
        values = self._responses.estimated(weights)
        critical = imbens_manski(
            values.sum() * (cover != "set") if np.isfinite(values).all() else np.inf, sd[0], sd[1], alpha
        )
        return values + critical * sd, np.full(2, critical)

    def _outer(self, weights: Array, alpha: float, cover: Cover) -> Array:
        """Return the two limits, their margins and their critical levels, in rows."""
        low, high = limits = [self._limit(sign * weights) for sign in SIGNS]
        tail = alpha
        if low is not None and high is not None:
            # Stoye (2009): a width that is within noise of 0 counts as 0.
            width = low.estimate + high.estimate
            least = min(width[0], self._responses.estimated(weights).sum())
            least -= self._cells.sampling.size.kappa * self._cells.sd(width)
            below, above = (each.at(alpha).margin / Tails().above(alpha) for each in (low, high))
            tail = Tails().beyond(imbens_manski(0.0 if cover == "set" else least, below, above, alpha))
        tail = alpha if np.isclose(tail, alpha, settings.NO_ERROR, 0) else tail
        if any(each and each.has_ties for each in limits):
            self.check_tail(alpha, 1 / 4)
        return np.array([(np.inf, np.inf, np.nan) if each is None else each.at(tail) for each in limits]).T

    def _strain(self, weights: Array, alpha: float) -> float:
        """Return the share of a mean's margins that it takes to make its bounds meet."""
        if sum(self._responses.bound(sign * weights).value for sign in SIGNS) >= -settings.ROUNDOFF:
            return 0.0
        values, margins, _ = self._outer(weights, alpha, "set")
        return max(0.0, 1 - float(values.sum() / max(margins.sum(), settings.TINY)))

    def _strain_of_order(self, weights: Array, alpha: float) -> float:
        """Do as `_strain`, for a difference that monotone response keeps from falling below 0."""
        rise = weights if is_fall(-weights) else -weights
        if "mtr" not in self.model._assumptions.names or not is_fall(-rise):
            return 0.0
        if self._responses.bound(rise).value >= -settings.ROUNDOFF or (limit := self._limit(rise)) is None:
            return 0.0
        value, margin, _ = limit.at(alpha / 2)
        return 1 - value / max(margin, settings.TINY)

    def _range(self, target: LinearTarget) -> tuple[End, End]:
        """Return what is possible without data. Rounding must not put an effect of 0 outside it."""
        rounding = settings.ROUNDOFF * float(np.abs(target.weights).sum())
        low, high = (
            replace(end, value=float(f"{end.value:.13g}") if abs(end.value) > rounding else 0.0)
            for end in linear_range(self._space, target, np.zeros(len(target.weights)))
        )
        return low, high

    def _limit(self, weights: Array) -> UpperLimit | None:
        """Return None for a bound that is infinite."""
        if (key := (weights + 0.0).tobytes()) not in self._limits:
            if np.isinf((bound := self._responses.bound(weights)).value):
                return None
            own = self._cells, self.bootstrap, self.options.use_correction
            self._limits[key] = UpperLimit(bound, *own, self._responses.fallback(weights))
        return self._limits[key]

    def _weights(self, target: LinearTarget) -> Array:
        """Return a target's weights on the means."""
        own = target.weights / np.diag(self.model._context.coordinates.matrix)
        weights = own @ self.model._on_means
        return np.where(np.abs(weights) > settings.ROUNDOFF * np.abs(own).max(), weights, 0.0)

    def _ends(self, target: LinearTarget, values: Array, critical: Any = (np.nan, np.nan)) -> tuple[End, End]:
        """Put two values in the target's units, within what is possible, and find a point for each."""
        model, weights, ends = self.model, self._weights(target), []
        constant = target.value(
            model._context.coordinates.to_theta(model._origin * model._on_means.sum(axis=1))
        )
        rounding = settings.ROUNDOFF * model._unit * np.abs(weights).sum()
        for sign, value, level, limit in zip(SIGNS, values, critical, self._range(target), strict=True):
            found = float(constant + sign * model._unit * value)
            if sign * found >= sign * limit.value - rounding:
                ends.append(replace(limit, critical=level))
            else:
                ends.append(End(found, "ok", self._point(sign * weights, value), level))
        return ends[0], ends[1]

    def _point(self, weights: Array, value: float) -> Array:
        """Return the corner of the means' bounds, moved until their weighted sum has this value."""
        model, coordinates = self.model, self.model._context.coordinates
        means = (coordinates.to_params(self.estimate[0])[: len(weights)] - model._origin) / model._unit
        for (t, sign), estimate in self._responses.finite_sides.items():
            means[t] = sign * estimate[0] if sign * weights[t] > 0 else means[t]
        means += (value - weights @ means) * weights / (weights @ weights)
        return coordinates.to_theta(model._on_means @ (model._origin + model._unit * means))
