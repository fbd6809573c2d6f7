"""What is saved of a result: how to build and fit its model again, or else its findings; and its work."""

import contextlib
import pkgutil
from collections.abc import Callable
from dataclasses import asdict
from itertools import product
from typing import Any, get_args

import numpy as np

from mominq._backend.arrays import Array
from mominq._checks import recorded_warnings, warn
from mominq._storage.restored import Restored
from mominq.exceptions import DataWarning, InputError, MominqError, NotAvailableError, StorageError
from mominq.results._fitted import Fitted
from mominq.results._source import Method
from mominq.results._store import Store
from mominq.results.methods.bounds import estimate_bounds, standard_errors
from mominq.results.methods.default import automatic_method, conf_int
from mominq.results.methods.regions import PASS

_LEVELS = (0.01, 0.05, 0.1)


def without_data(store: Store) -> Store:
    """Finish the default table, and return a store that holds plain findings only."""
    if store.kept is not None:
        return store
    default, reason = automatic_method(store)
    answers = {
        "bounds": _answer(estimate_bounds, store, None),
        (default, 0.05, "parameter"): _answer(conf_int, store, None, 0.05, default, "parameter", True),
    }
    with contextlib.suppress(NotAvailableError):
        answers["bound errors"] = _answer(standard_errors, store)
    # These intervals need the model to turn finished work into a table, so their tables are made now.
    store.work.is_idle = True
    try:
        for key in product(
            (method for method in get_args(Method) if method not in ("auto", "projection")),
            _LEVELS,
            ("parameter", "set"),
        ):
            with contextlib.suppress(NotAvailableError, InputError):  # not finished, or too few draws
                answers[key] = _answer(conf_int, store, None, key[1], key[0], key[2], True)
    finally:
        store.work.is_idle = False
    fitted, facts, coordinates = store.fitted, store.facts, store.context.coordinates
    kept = {
        "params": store.params,
        "relaxation": store.relaxation,
        "coordinates": (coordinates.matrix, coordinates.shift),
        "box": tuple(facts.box),
        "constant": facts.k_constant,
        "description": asdict(fitted.description),
        "sampling": (facts.size.nobs, facts.size.n_clusters, facts.is_clustered, facts.is_weighted),
        "rows": (facts.has_rows, facts.is_counted),
        "method names": dict(fitted.method_names),
        "default target": fitted.default_target,
        "test": fitted.default_test,
        "if misfit": fitted.if_misfit,
        "empty": fitted.empty_estimate,
        "drawn": fitted.draws_closed_form,
        "relaxed": fitted.relaxed_note,
        "fit": (store.stated_restrictions() or None, store.options.n_boot, store.options.seed),
        "correction": (store.options.use_correction, fitted.tolerated_size),
        "bootstrap": store.options.bootstrap,
        "modified": {method: fitted.modifications(method) for method in ("closed_form", "profile")},
        "doubts": fitted.doubts,
        "sieves": fitted.sieve_dimensions,
        "choice doubts": {method: fitted.choice_doubts(method) for method in ("closed_form", "profile")},
        "method": (default, reason),
        "fit rows": fitted.fit_rows(),
        "first stage": fitted.first_stage_f,
        "points": fitted.point_estimates(store.targets(None)),
        "covariance root": _covariance_root(fitted),
        "answers": answers,
    }
    return Store.of_findings(kept, dict(store.work.finished))


def _covariance_root(fitted: Fitted) -> tuple[Array, list[Any]] | str:
    """Return it with its warnings, or why there is none."""
    try:
        return _answer(fitted.covariance_root)
    except NotAvailableError as error:
        return str(error)


def _answer(compute: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
    """Return a table, and the class and text of each warning that came with it."""
    with recorded_warnings(silent=True) as heard:
        frame = compute(*arguments)
    return frame, [(category.__name__, message) for category, message in heard]


def state_of(store: Store) -> dict[str, Any]:
    """Return all that `store_of` needs."""
    # The passes of an interrupted region fit only the search that made them.
    finished = {key: value for key, value in store.work.finished.items() if key[0] != PASS}
    if store.kept is not None:
        return {"remnant": store.kept, "finished": finished}
    fitted, options, params = store.fitted, store.options, store.params.to_numpy()
    return {
        "constructor": _constructor(fitted.model),
        "arguments": fitted.model._recipe.arguments,
        "fit": {
            "restrictions": options.restrictions,
            "n_boot": options.n_boot,
            "rng": options.seed,
            "n_jobs": options.n_jobs,
            "progress": options.progress,
            "use_correction": options.use_correction,
            "bootstrap": options.bootstrap,
        },
        "finished": finished,
        "params": params,
        "probe": _probe(fitted, params) if _may_change(fitted) else None,
    }


def store_of(state: dict[str, Any], name: str) -> Store:
    """Build the model, fit it, and hand it the finished work."""
    if "remnant" in state:
        return Store.of_findings(state["remnant"], Restored(state["finished"]))
    constructor = pkgutil.resolve_name(f"mominq:{state['constructor']}")
    try:
        # Any warning was raised when the model was first built, and summaries repeat it.
        with recorded_warnings(silent=True):
            store: Store = constructor(**state["arguments"]).fit(**state["fit"])._store
            before = state["probe"]
            now = None if before is None else _probe(store.fitted, state["params"])
    except MominqError as error:
        raise StorageError(f"The model in {name} cannot be built again: {error}") from error
    if before is None or (
        now is not None and now.shape == before.shape and np.allclose(now, before, 1e-6, 1e-6, equal_nan=True)
    ):
        store.work.finished = Restored(state["finished"])
    else:
        warn(
            f"The model in {name} no longer gives the moments that it gave when it was saved: a function of "
            "yours, or its data, has changed. The saved intervals were discarded, and new ones follow the "
            "model as it is now.",
            DataWarning,
        )
    return store


def _constructor(model: Any) -> str:
    """Return the public name, under ``mominq``, of what builds the model."""
    constructor: str = model._recipe.constructor
    if "." in constructor:
        return constructor
    ours = next(kind for kind in type(model).__mro__ if kind.__module__.startswith("mominq"))
    if getattr(pkgutil.resolve_name("mominq"), ours.__name__, None) is not ours:
        raise StorageError("This model has no public constructor. Save it with remove_data=True.")
    return ours.__name__ if constructor == "__init__" else f"{ours.__name__}.{constructor}"


def _may_change(fitted: Fitted) -> bool:
    """Whether the model rests on anything that is not ours, and so might differ by the time it is loaded."""
    arguments = fitted.model._recipe.arguments
    # A formula model has a copy of its data. Others may hold the user's own arrays, which can be edited.
    borrows = arguments.get(
        "eval_env", fitted.model._context.design is None and fitted.model._sampling.has_rows
    )
    return bool(borrows) or any(map(callable, arguments.values())) or not fitted.restrictions.is_linear


def _probe(fitted: Fitted, params: Array) -> Array | None:
    """Evaluate the moments and the nonlinear restrictions at one point."""
    try:
        theta = fitted.model._context.coordinates.to_theta(params)
        restrictions = [constraint.value(theta) for constraint in fitted.restrictions.smooth]
        return np.concatenate([fitted.problem.declared_studentized(theta), *restrictions])
    except (MominqError, ValueError):
        return None
