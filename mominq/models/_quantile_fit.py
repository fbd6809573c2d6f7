"""How a quantile regression of a bracketed outcome answers."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.regression.quantile_regression import QuantReg

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import Leverage, Units
from mominq._backend.families.quantile.canonical import direction, rounded
from mominq._backend.problems.bootstrap import Tails
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import LinearTarget, Target, towards
from mominq._backend.search.ends import End
from mominq._backend.search.maximize import Search, maximize
from mominq._backend.search.rules import Rule
from mominq._backend.search.view import Question, View
from mominq.results._fitted import Fitted
from mominq.results._source import Ends, Method

if TYPE_CHECKING:
    from mominq.models._quantile import IntervalQuantReg

# Ends are rounded outward to this, in standard units.
_END_STEP = 2.0**-40


class _DirectedView(View):
    """A search for an end sees only a linear target's direction, so its units cannot change the path."""

    def signed(self, sign: int) -> list[Target]:
        return [
            LinearTarget(direction(each.weights)) if isinstance(each, LinearTarget) else each
            for each in super().signed(sign)
        ]

    def end(self, rule: Rule, position: int, sign: int, search: Search = "auto") -> End:
        found = maximize(rule, self.signed(sign)[position], self.fit, search)
        if found.theta is not None and np.isfinite(found.value):
            target = towards(self.targets[position], sign)
            value = target.value(found.theta)
            if found.status == "ok" and isinstance(target, LinearTarget) and target.weights.any():
                # A bound and an interval often end at one corner, and its last digit must not put the
                # interval inside the bound.
                step = _END_STEP * float(np.linalg.norm(target.weights))
                value = float(target.constant + step * np.ceil(target.weights @ found.theta / step))
            found = replace(found, value=value)
        return self.lifted(found).towards(sign)


class QuantileFit(Fitted):
    model: "IntervalQuantReg"

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        """For point data with nothing to restrict or reject, it is the usual quantile regression."""
        if not self.is_point():
            return self.fit.theta, self.fit.violation
        sample, weights = self.model._sample, self.model._sample.sampling.row_weights
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about its standard errors, and the last digits
            found = QuantReg(weights * sample.outcome.middle, weights[:, None] * sample.x).fit(self.model.q)
        return self.model._frame.to_params(found.params), 0.0

    def is_point(self) -> bool:
        model = self.model
        is_free = not (self.restrictions or model._space().as_constraints() or model._has_instruments)
        return is_free and model._is_exact and model.moments == "unconditional"

    def point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        if not self.is_point():
            return None
        return pd.DataFrame(
            {"estimate": [each.value(self.estimate[0]) for each in targets.values()]}, list(targets)
        )

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        if slack or not self.is_point():
            return super().bounds(targets, slack)
        ends = (End(target.value(self.estimate[0]), "ok", self.estimate[0]) for target in targets)
        return [(end, end) for end in ends]

    def _view(self, question: Question) -> View:
        return _DirectedView(self.problem, self.fit, question.targets, question.hypothesis)

    def tails(
        self, targets: Sequence[Target], hypothesis: Constraints | None = None, allowed_for: float = 1.0
    ) -> Tails:
        """Their last digits come from the targets' units, and would reach the search through its level."""
        found = super().tails(targets, hypothesis, allowed_for)
        return Tails(float(rounded(found.dof)), float(rounded(found.scale)))

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        return "projection", ""

    def at_quantile(self, q: float) -> Any:
        options = self.options
        given = {"n_boot": options.n_boot, "rng": options.seed, "n_jobs": options.n_jobs}
        given |= {
            name: getattr(options, name)
            for name in ("restrictions", "progress", "use_correction", "bootstrap")
        }
        return self.model.fit(q=q, **given)

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        return self._count_rows(self._slopes(targets))

    def _count_rows(self, rows: Array) -> list[Units]:
        """Among independent rows the variance is known, so few rows cost nothing but length."""
        if self.model._sampling.groups is None:
            return [Units.equal(np.inf)] * len(rows)
        return self._leverage.units(self.model._sample.directions(rows @ self.model._frame.matrix))

    @cached_property
    def _design_units(self) -> Units:
        return Units.equal(np.inf) if self.model._sampling.groups is None else super()._design_units

    @cached_property
    def _leverage(self) -> Leverage:
        sample = self.model._sample
        residuals = sample.outcome.middle - sample.x @ self.model._start(sample.outcome_fit)
        return Leverage(
            sample.z, sample.sampling, (residuals < 0) - np.mean(residuals < 0), sample.used, None
        )
