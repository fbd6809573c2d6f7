"""How Lee's bounds answer: each end reaches as far as any estimate that could be the bound."""

from collections.abc import Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import Leverage, Units
from mominq._backend.families.treatment.cells import Cells
from mominq._backend.families.treatment.minima import Implication
from mominq._backend.families.treatment.trimming import Estimates
from mominq._backend.inference.imbens_manski import imbens_manski
from mominq._backend.inference.least_estimates import ImplicationTest
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.ends import End
from mominq.models._effect_fit import EffectFit
from mominq.results._source import Cover, Ends, FitOptions

if TYPE_CHECKING:
    from mominq.models._lee import LeeBounds

# The two bounds of `problem` reach as far as their rivals up to this many standard errors: a 99% interval.
_FAR = 2.576
_METHOD = "Imbens and Manski (2004), allowing for close selection rates and ties"


class LeeFit(EffectFit):
    """Values have their side's sign: the first of a pair is minus the lower bound."""

    model: "LeeBounds"
    default_target = 0
    method_names = MappingProxyType({"closed_form": ("closed form", _METHOD)})

    def __init__(self, model: "LeeBounds", options: FitOptions) -> None:
        super().__init__(model, options)
        self._arms = model._arms
        arm, cells = model._trial.data.treatment.name, model._trial.by.name
        self.breaches = {
            "selection": f"{arm} raises selection in some cells of {cells} and lowers it in others"
        }

    @cached_property
    def tests(self) -> list[ImplicationTest]:  # type: ignore[override]
        arms = self._arms
        if arms.n_cells == 1:
            return []
        cells = Cells(1.0 * arms.selected, arms.arm, arms.cell, arms.sampling, np.arange(2.0))
        rates, own = cells.cell_means(), (cells, self.bootstrap, self.options.use_correction)
        return [
            ImplicationTest([Implication.rising(way * rates, -way * rates, "selection", arms.n_cells)], *own)
            for way in (1, -1)
        ]

    @cached_property
    def problem(self) -> AffineProblem:
        values, far = np.array([(side.values[0], side.reach(_FAR)) for side in self._rivals]).T
        scores = np.column_stack([side.scores[:, side.errors.sd.argmax()] for side in self._rivals])
        return self.model._problem_of(values, (far - values) / _FAR, scores, self.bootstrap).restricted(
            self.restrictions
        )

    @cached_property
    def _rivals(self) -> list[Estimates]:
        return [self._arms.rivals(sign, self.options.use_correction) for sign in (-1, 1)]

    def bound_errors(self, targets: Sequence[LinearTarget]) -> Array:
        if self.restrictions:
            return super().bound_errors(targets)
        return self.model._unit * self._arms.published.errors.sd[None]

    def _ignored(self, targets: list[LinearTarget]) -> str:
        is_in_doubt = len(self._arms.trimmings) > 1
        return "The selection rates are so close that either could be the higher." if is_in_doubt else ""

    def _estimated(self, target: LinearTarget) -> tuple[End, End]:
        return self._ends(target, self._arms.published.values, np.nan)

    def _interval(self, target: LinearTarget, alpha: float, cover: Cover, is_published: bool) -> Ends:
        sd, values = self._arms.published.errors.sd, self._arms.published.values
        width = 0.0 if cover == "set" else values.sum()
        if is_published:
            critical = imbens_manski(width, sd[0], sd[1], alpha)
            return self._ends(target, values + critical * sd, critical)
        low, high = (side.errors.at(1.0).max() for side in self._rivals)
        critical = imbens_manski(width, low, high, alpha, self.tails([target]))
        return self._ends(target, np.array([side.reach(critical) for side in self._rivals]), critical)

    def _ends(self, target: LinearTarget, values: Array, critical: float) -> tuple[End, End]:
        points = self.model._context.coordinates.to_theta(self.model._unit * (values * [-1, 1])[:, None])
        low, high = sorted(
            (End(target.value(theta), "ok", theta, critical) for theta in points), key=lambda end: end.value
        )
        return low, high

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        return [self._design_units] * len(targets)

    @cached_property
    def _design_units(self) -> Units:
        """Those of a comparison of the selected rows. Each bound allows for its own skewness."""
        arms, own = self._arms, self._arms.trimmings[0]
        rows = np.flatnonzero(arms.selected)
        sampling, dummies = arms.sampling.on(rows), np.column_stack([1 - arms.arm[rows], arms.arm[rows]])
        shares = sampling.mean(dummies)
        residuals = arms.y[rows] - dummies @ (sampling.mean(dummies * arms.y[rows, None]) / shares)
        (units,) = Leverage(dummies / np.sqrt(shares), sampling, residuals, half=None).units(
            np.array([[-1, 1] / np.sqrt(shares)])
        )
        # Each cell's means hide one row's variance.
        shown = units.shown * (1 - (arms.n_cells - 1) / np.count_nonzero(arms.arm == own.arm))
        return Units(units.number, shown)
