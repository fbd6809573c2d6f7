"""All that a result holds: its labels, its finished work, and the fitted model or what is left of it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mominq import exceptions
from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.diagnostics.steps import find_step
from mominq._backend.diagnostics.units import Units
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import SampleSize
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.view import Purpose, Question, View
from mominq._checks import warn
from mominq._spec.context import Context
from mominq._spec.restrictions import describe_restrictions
from mominq._spec.targets import resolve_targets
from mominq.results._fitted import Fitted, NoStandardErrors
from mominq.results._source import Description, FitOptions, Method, ModelFacts
from mominq.results._work import Work, needs_data, request, target_key


@dataclass(frozen=True, eq=False)
class Store:
    """`kept` is None until the data is removed, and then holds the findings that `WithoutData` gives."""

    fitted: Fitted
    context: Context
    facts: ModelFacts
    params: pd.Series
    kept: dict[str, Any] | None = None

    @classmethod
    def of(cls, fitted: Fitted) -> "Store":
        """Estimate the model."""
        model, context, sampling = fitted.model, fitted.model._context, fitted.model._sampling
        design = sampling.groups is not None, sampling.weights is not None
        params = pd.Series(
            context.coordinates.to_params(fitted.estimate[0]), context.names, name="best-fitting point"
        )
        rows = sampling.has_rows, sampling.size.is_known
        facts = ModelFacts(context.names, sampling.size, *design, model._param_box, model.k_constant, *rows)
        return cls(fitted, context, facts, params)

    @classmethod
    def of_findings(cls, kept: dict[str, Any], finished: dict[Hashable, Any]) -> "Store":
        """Answer from what ``remove_data`` kept."""
        nobs, n_clusters, is_clustered, is_weighted = kept["sampling"]
        context = _NoDesign(list(kept["params"].index), Coordinates(*kept["coordinates"]))
        size, k_constant = (
            SampleSize(nobs, n_clusters),
            kept.get("constant", int("Intercept" in context.names)),
        )
        facts = ModelFacts(
            context.names, size, is_clustered, is_weighted, kept["box"], k_constant, *kept.get("rows", ())
        )
        return cls(WithoutData(kept, finished, context), context, facts, kept["params"], kept)

    @property
    def options(self) -> FitOptions:
        return self.fitted.options

    @property
    def work(self) -> Work:
        return self.fitted.work

    @property
    def relaxation(self) -> float:
        return self.fitted.relaxation

    def targets(self, target: Any) -> dict[str, Target]:
        return {label: self._examined(each) for label, each in resolve_targets(target, self.context).items()}

    def _examined(self, target: Target) -> Target:
        """Mark a function that has steps near the estimate."""
        if isinstance(target, LinearTarget) or target.has_steps or target.slope or self.kept is not None:
            return target
        stride, box = settings.CHORD_ERRORS / self.facts.size.root_n, self.fitted.model._limits
        sizes = np.array([[stride], [settings.TARGET_CHORD]])
        step = find_step(lambda theta: np.array(target.value(theta)), self.fitted.estimate[0], sizes, *box)
        return target if step is None else replace(target, stride=stride)

    def view(
        self, *targets: Target, hypothesis: Constraints | None = None, purpose: Purpose = "inference"
    ) -> View:
        return self.fitted.view(Question(targets, hypothesis, purpose))

    def view_at(self, theta: Array, *targets: Target, **asked: Any) -> View:
        """Return the view of the piece that holds a point, or else of the first."""
        first, *others = self.fitted.views(Question(targets, **asked))
        holding = [view for view in (first, *others) if others and view.problem.space.contains(theta)]
        return min(holding, key=lambda view: view.problem.violation(theta), default=first)

    def labelled(self, theta: Array) -> pd.Series:
        return pd.Series(self.context.coordinates.to_params(theta), index=self.params.index)

    def units(self, targets: dict[str, Target]) -> dict[str, Units]:
        return dict(zip(targets, self.fitted.units([*targets.values()]), strict=True))

    def stated_restrictions(self) -> str:
        return "; ".join(describe_restrictions(self.options.restrictions, self.context.names))

    def recalled(self, question: Hashable, target: Any, full_output: bool) -> pd.DataFrame | None:
        """Return a table that was kept with its warnings, if there is one and the targets are parameters."""
        if self.kept is None or question not in self.kept["answers"]:
            return None
        frame, heard = self.kept["answers"][question]
        rows = _rows_for(frame, self.targets(target), self.context)
        if rows is None:
            return None
        _repeat(heard)
        return rows if full_output else rows[["lower", "upper"]]


class WithoutData(Fitted):
    """The answers that outlive the data. Any other needs the model, and so is refused."""

    def __init__(self, kept: dict[str, Any], finished: dict[Hashable, Any], context: Context) -> None:
        self._kept, self._context = kept, context
        use_correction, self.tolerated_size = kept.get("correction", (False, self.tolerated_size))
        scheme = kept.get("bootstrap", "multiplier")
        self.options = FitOptions(*kept["fit"], 1, False, use_correction, scheme)  # type: ignore[call-arg]
        self.work = Work(finished=finished, is_idle=True)
        self.estimate = context.coordinates.to_theta(kept["params"].to_numpy()), kept["relaxation"]
        self.description = Description(**kept["description"])
        self.first_stage_f = kept.get("first stage")
        self.if_misfit, self.draws_closed_form = kept.get("if misfit", ""), kept.get("drawn", False)
        self.method_names, self.default_target = kept.get("method names", {}), kept.get("default target")
        self.default_test, self.empty_estimate = kept.get("test", self.default_test), kept.get("empty", "")

    @property
    def model(self) -> NoReturn:  # type: ignore[override]
        needs_data()

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(self._kept.get("doubts", ()))

    @property
    def relaxed_note(self) -> str:
        return str(self._kept.get("relaxed", super().relaxed_note))

    @property
    def sieve_dimensions(self) -> dict[str, int]:
        return dict(self._kept.get("sieves", {}))

    def choice_doubts(self, method: str) -> list[str]:
        return list(
            self._kept.get("choice doubts", {}).get(method if method == "closed_form" else "profile", ())
        )

    @property
    def _n_units(self) -> int:
        return self._kept["sampling"][1]

    def closed_form(self, *_: Any, **__: Any) -> NoReturn:
        needs_data()

    def at_quantile(self, *_: Any) -> NoReturn:
        needs_data()

    def set_interval(self, *_: Any) -> NoReturn:
        needs_data()

    def bounding_curves(self, *_: Any) -> NoReturn:
        needs_data()

    def normal_bounds(self, *_: Any) -> NoReturn:
        needs_data()

    def fixed_length(self, *_: Any) -> NoReturn:
        needs_data()

    def units(self, targets: Sequence[Target]) -> list[Units]:
        """Those that were not counted belong to no finished work that allowed for them."""
        keys, finished = (request("units", target_key(target)) for target in targets), self.work.finished
        return [Units(*finished[key]) if key in finished else Units.equal(np.inf) for key in keys]

    def _count_null(self, *_: Any) -> Units:
        return Units.equal(np.inf)

    def modifications(self, method: str) -> list[str]:
        return list(self._kept.get("modified", {}).get(method, ()))

    def covariance_root(self) -> Array:
        kept = self._kept.get("covariance root", "The saved results kept no standard errors. Use conf_int().")
        if isinstance(kept, str):
            raise NoStandardErrors(kept)
        _repeat(kept[1])
        return np.asarray(kept[0])

    def is_point(self) -> NoReturn:
        needs_data()

    def outcome_table(self, *_: Any) -> NoReturn:
        needs_data()

    def outcome_chances(self, *_: Any) -> NoReturn:
        needs_data()

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        return self._kept["method"]

    def fit_rows(self) -> list[tuple[str, str]]:
        return list(self._kept["fit rows"])

    def point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        points = self._kept["points"]
        return None if points is None else _rows_for(points, targets, self._context)


class _NoDesign(Context):
    def require_design(self, asked: object) -> NoReturn:
        needs_data()

    def counterfactual(self, asked: Any) -> NoReturn:
        needs_data()


def _repeat(heard: list[tuple[str, str]]) -> None:
    for category, message in heard:
        warn(message, getattr(exceptions, category))


def _rows_for(frame: pd.DataFrame, targets: dict[str, Target], context: Context) -> pd.DataFrame | None:
    """Pick the targets' rows from a table of the parameters; None unless each target is a parameter."""
    position = {target_key(target): row for row, target in enumerate(resolve_targets(None, context).values())}
    keys = [target_key(target) for target in targets.values()]
    if not all(key in position for key in keys):
        return None
    return frame.iloc[[position[key] for key in keys]].set_axis(list(targets)).copy()
