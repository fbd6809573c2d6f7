"""A result whose data has been removed. It answers from what was kept, and refuses the rest."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict
from itertools import product
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mominq import exceptions
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import SampleSize
from mominq._backend.problems.targets import Target
from mominq._checks import recorded_warnings, warn
from mominq._spec.context import Context
from mominq.exceptions import NotAvailableError
from mominq.results._core import target_key
from mominq.results._family import MomentResults
from mominq.results._intervals import Cover
from mominq.results._reporting import Method
from mominq.results._source import Description, FitOptions

_LEVELS = (0.01, 0.05, 0.1)

#: A table, and the class and text of each warning that came with it.
_Answer = tuple[pd.DataFrame, list[tuple[str, str]]]


def _removed(*_: object, **__: object) -> NoReturn:
    raise NotAvailableError(
        "This needs the data, which remove_data dropped. The summary, the bounds, and the intervals "
        "that were finished for the parameters are kept. For anything else, fit the model again."
    )


def without_data(results: MomentResults) -> "Remnant":
    """Finish the default table, and return a result that holds plain findings only."""
    if isinstance(results, Remnant):
        return results
    default, reason = results._automatic_method(None)
    answers = {
        "bounds": _answer(results.estimate_bounds),
        (default, 0.05, "parameter"): _answer(results._conf_int, None, 0.05, default, "parameter", True),
    }
    # These intervals need the model to turn finished work into a table, so their tables are made now.
    idle: Any = copy.copy(results)
    idle._run = lambda keys, *_: _finished_only(results._finished, keys)
    for method, alpha, cover in product(
        ("closed_form", "regularized", "profile"), _LEVELS, ("parameter", "set")
    ):
        with contextlib.suppress(NotAvailableError):
            answers[method, alpha, cover] = _answer(idle._conf_int, None, alpha, method, cover, True)
    context, sampling = results._context, results.model._sampling
    kept = {
        "params": results.params,
        "relaxation": results.relaxation,
        "coordinates": (context.coordinates.matrix, context.coordinates.shift),
        "box": tuple(results.model._param_box),
        "description": asdict(results._description),
        "sampling": (
            sampling.nobs,
            sampling.size.n_clusters,
            sampling.groups is not None,
            sampling.weights is not None,
        ),
        "fit": (results._stated_restrictions() or None, results._options.n_boot, results._options.seed),
        "method": (default, reason),
        "fit rows": results._fit_rows(),
        "points": results._point_estimates(results._targets(None)),
        "answers": answers,
    }
    return Remnant(kept, dict(results._finished))


def _answer(compute: Callable[..., pd.DataFrame], *arguments: Any) -> _Answer:
    with recorded_warnings(silent=True) as heard:
        frame = compute(*arguments)
    return frame, [(category.__name__, message) for category, message in heard]


def _finished_only(finished: dict[Hashable, Any], keys: Sequence[Hashable | None]) -> list[Any]:
    return [finished[key] if key in finished else _removed() for key in keys]


class _NoDesign(Context):
    require_design = _removed


class Remnant(MomentResults):
    """
    The results of a partially identified model, after ``remove_data``.

    ``summary``, ``bounds``, ``conf_int`` and the parameters' finished intervals still work.
    """

    _problem = property(_removed)  # type: ignore[assignment]
    _bootstrap = property(_removed)  # type: ignore[assignment]
    predict = get_prediction = _removed

    def __init__(self, kept: dict[str, Any], finished: dict[Hashable, Any]) -> None:
        self._kept, self._finished = kept, finished
        self.params, self.relaxation = kept["params"], kept["relaxation"]
        self.nobs, n_clusters, is_clustered, is_weighted = kept["sampling"]
        names = list(self.params.index)
        self._context = _NoDesign(names, Coordinates(*kept["coordinates"]))
        self._description = Description(**kept["description"])
        self._options = FitOptions(*kept["fit"], n_jobs=1, progress=False)  # type: ignore[misc]
        self._restrictions = Constraints.of(len(names))
        sampling = SimpleNamespace(
            nobs=self.nobs,
            size=SampleSize(self.nobs, n_clusters),
            groups=np.empty(0) if is_clustered else None,
            weights=np.empty(0) if is_weighted else None,
        )
        self.model = SimpleNamespace(  # type: ignore[assignment]
            param_names=names,
            nobs=self.nobs,
            endog=None,
            exog=None,
            data=None,
            _sampling=sampling,
            _param_box=kept["box"],
            _moment_names=_removed,
        )

    def estimate_bounds(self, target: Any = None, slack: float = 0) -> pd.DataFrame:
        found = None if slack else self._recalled("bounds", target, True)
        return super().estimate_bounds(target, slack) if found is None else found

    def conf_int_profile(
        self, target: Any = None, *, alpha: float = 0.05, full_output: bool = False, **options: Any
    ) -> pd.DataFrame:
        found = None if options else self._recalled(("profile", alpha, "parameter"), target, full_output)
        if found is None:
            return super().conf_int_profile(target, alpha=alpha, full_output=full_output, **options)
        return found

    def conf_int_regularized(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        cover: Cover = "parameter",
        full_output: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        found = None if options else self._recalled(("regularized", alpha, cover), target, full_output)
        if found is None:
            return super().conf_int_regularized(
                target, alpha=alpha, cover=cover, full_output=full_output, **options
            )
        return found

    def _conf_int_closed_form(
        self, target: object, alpha: float, cover: Cover, full_output: bool
    ) -> pd.DataFrame:
        found = self._recalled(("closed_form", alpha, cover), target, full_output)
        return _removed() if found is None else found

    def _run(self, keys: Sequence[Hashable | None], make_job: Any, description: str) -> list[Any]:
        return _finished_only(self._finished, keys)

    def _automatic_method(self, target: object = None) -> tuple[Method, str]:
        method, reason = self._kept["method"]
        return method, reason

    def _fit_rows(self) -> list[tuple[str, str]]:
        return list(self._kept["fit rows"])

    def _point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        return None if self._kept["points"] is None else self._rows_for(self._kept["points"], targets)

    def _recalled(self, question: Hashable, target: Any, full_output: bool) -> pd.DataFrame | None:
        """Return a kept table, with its warnings, if the targets are parameters."""
        if question not in self._kept["answers"]:
            return None
        frame, heard = self._kept["answers"][question]
        rows = self._rows_for(frame, self._targets(target))
        if rows is None:
            return None
        for category, message in heard:
            warn(message, getattr(exceptions, category))
        return rows if full_output else rows[["lower", "upper"]]

    def _rows_for(self, frame: pd.DataFrame, targets: dict[str, Target]) -> pd.DataFrame | None:
        position = {target_key(target): row for row, target in enumerate(self._targets(None).values())}
        keys = [target_key(target) for target in targets.values()]
        if not all(key in position for key in keys):
            return None
        return frame.iloc[[position[key] for key in keys]].set_axis(list(targets)).copy()
