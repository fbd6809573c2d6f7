"""What is saved of a result: how to build and fit its model again, and the work that it had finished."""

from functools import reduce
from typing import Any

import numpy as np

import mominq
from mominq._backend.arrays import Array
from mominq._checks import recorded_warnings, warn
from mominq._storage.restored import Restored
from mominq.exceptions import DataWarning, MominqError, StorageError
from mominq.results._family import MomentResults, MomentResultsWrapper
from mominq.results._remnant import Remnant


def state_of(results: MomentResults) -> dict[str, Any]:
    """Return all that `results_of` needs."""
    if isinstance(results, Remnant):
        return {"remnant": results._kept, "finished": results._finished}
    options, params = results._options, results.params.to_numpy()
    return {
        "constructor": _constructor(results.model),
        "arguments": results.model._recipe.arguments,
        "fit": {
            "restrictions": options.restrictions,
            "n_boot": options.n_boot,
            "rng": options.seed,
            "n_jobs": options.n_jobs,
            "progress": options.progress,
        },
        "finished": dict(results._finished),
        "params": params,
        "probe": _probe(results, params) if _may_change(results) else None,
    }


def results_of(state: dict[str, Any], name: str) -> MomentResultsWrapper:
    """Build the model, fit it, and hand it the finished work."""
    if "remnant" in state:
        return MomentResultsWrapper(Remnant(state["remnant"], state["finished"]))
    constructor: Any = reduce(getattr, state["constructor"].split("."), mominq)
    try:
        # Any warning was raised when the model was first built, and summaries repeat it.
        with recorded_warnings(silent=True):
            loaded: MomentResultsWrapper = constructor(**state["arguments"]).fit(**state["fit"])
            before = state["probe"]
            now = None if before is None else _probe(loaded._results, state["params"])
    except MominqError as error:
        raise StorageError(f"The model in {name} cannot be built again: {error}") from error
    if before is None or (
        now is not None and now.shape == before.shape and np.allclose(now, before, 1e-6, 1e-6, equal_nan=True)
    ):
        loaded._results._finished = Restored(state["finished"])
    else:
        warn(
            f"The model in {name} no longer gives the moments that it gave when it was saved: a function of "
            "yours, or its data, has changed. The saved intervals were discarded, and new ones follow the "
            "model as it is now.",
            DataWarning,
        )
    return loaded


def _constructor(model: Any) -> str:
    """Return the public name, under ``mominq``, of what builds the model."""
    constructor: str = model._recipe.constructor
    if "." in constructor:
        return constructor
    ours = next(kind for kind in type(model).__mro__ if kind.__module__.startswith("mominq"))
    if getattr(mominq, ours.__name__, None) is not ours:
        raise StorageError("This model has no public constructor. Save it with remove_data=True.")
    return ours.__name__ if constructor == "__init__" else f"{ours.__name__}.{constructor}"


def _may_change(results: MomentResults) -> bool:
    """Whether the model rests on anything that is not ours, and so might differ by the time it is loaded."""
    arguments = results.model._recipe.arguments
    # A formula model has a copy of its data. Others may hold the user's own arrays, which can be edited.
    borrows = arguments.get("eval_env", results._context.design is None)
    return bool(borrows) or any(map(callable, arguments.values())) or not results._restrictions.is_linear


def _probe(results: MomentResults, params: Array) -> Array | None:
    """Evaluate the moments and the nonlinear restrictions at one point."""
    try:
        theta = results._context.coordinates.to_theta(params)
        restrictions = [constraint.value(theta) for constraint in results._restrictions.smooth]
        return np.concatenate([results._problem.declared_studentized(theta), *restrictions])
    except (MominqError, ValueError):
        return None
