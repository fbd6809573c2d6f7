"""From formulas and data, or from arrays, to outcomes, designs and a sampling design on shared rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_limit
from mominq.exceptions import FormulaError, InputError

from ._arrays import align, positions_of
from ._bracket_terms import BracketDesign, brackets_in
from ._design import ColumnDesign, Design
from ._expressions import Environment, Expression, namespace_of
from ._frames import (
    as_frame,
    as_series,
    is_table,
    labels_of,
    listed,
    numeric_frame,
    plain_frame,
)
from ._outcomes import ends_of, outcome_values
from ._selection import Missing, ModelData, Selection
from ._sieves import SieveDesign, sieves_in
from ._syntax import terms_of


def read_formulas(
    data: Any,
    outcomes: Sequence[str],
    regressors: Sequence[str],
    instruments: Sequence[str] = (),
    *,
    interval: bool = False,
    has_sieves: bool = False,
    has_brackets: bool = False,
    outcome_range: Any = None,
    missing: Missing = "drop",
    subset: Any = None,
    eval_env: Any = None,
    groups: Any = None,
    weights: Any = None,
    columns: Mapping[str, Any] | None = None,
    later: Sequence[str] = (),
    partial: Sequence[str] = (),
) -> ModelData:
    """Evaluate outcomes and right sides on the rows that are complete for all of them.

    With `interval`, the outcomes are two bounds, or one column of numbers or intervals. With `has_sieves`,
    ``sieve`` is ours unless the user has a function of that name, and comes at its coarsest. So is
    ``interval`` with `has_brackets`. `columns` are other arguments with a value for each row, by name. The
    caller evaluates the expressions `later`, which are complete on those rows, and `partial`, which need not
    be.
    """
    if interval and len(outcomes) > 2:
        raise FormulaError(
            f"The left of the formula has {len(outcomes)} terms, {listed(outcomes)}. Write the lower bound "
            "plus the upper bound, with any arithmetic inside I(): 'I(y - 1) + I(y + 1) ~ x'."
        )
    sides, namespace = (*regressors, *instruments), namespace_of(eval_env)
    is_ours = has_sieves and not callable(namespace.get("sieve"))
    sieves = {side: sieves_in(side) if is_ours else {} for side in sides}
    brackets = brackets_in(regressors[0]) if has_brackets and not callable(namespace.get("interval")) else {}
    calls = {code: call.parts for side in sides for code, call in sieves[side].items()} | brackets
    codes = dict.fromkeys(
        part for side in sides for term in terms_of(side) for code in term for part in calls.get(code, [code])
    )
    left, right = ([*map(Expression, each)] for each in ([*outcomes, *partial], [*codes, *later]))
    whole, environment = _gather(data, [*left, *right], namespace)
    chosen = _subset(subset, whole, data)
    if subset is not None and not len(chosen):
        raise InputError(f"subset chooses none of the {len(whole):,} rows. A model needs at least 2.")
    frame = plain_frame(whole, _variables([*left, *right], whole), chosen)
    selection = Selection(frame.index, missing, interval, outcome_range)
    selection.add_sampling(groups, weights, data, len(whole), chosen, **(columns or {}))
    for name in _variables([expression for expression in right if not expression.reads_missing], frame):
        selection.drop(frame[name].isna().to_numpy(), name)
    candidates = frame.iloc[selection.rows]
    endog = selection.add_outcomes(
        [outcome_values(code, candidates, environment) for code in outcomes], list(outcomes)
    )
    sample = plain_frame(frame, _variables(right, frame), selection.rows)
    sampling = selection.sampling()
    given = sample, environment, sampling.weights
    plain = BracketDesign if brackets else Design
    designs = [SieveDesign(side, *given) if sieves[side] else plain(side, *given) for side in regressors]
    read = selection.finish(
        endog,
        list(outcomes),
        designs,
        [
            SieveDesign(side, *given, 0, designs[0]) if sieves[side] else Design(side, *given, "moments")
            for side in instruments
        ],
        sampling,
        chosen,
        {"data": frame, "eval_env": environment},
    )
    table = whole.copy(deep=False)
    return replace(read, table=table, frame=table if subset is None else table.iloc[chosen])


def read_arrays(
    endog: Any,
    exog: Any,
    instrument: Any = None,
    *,
    interval: bool = False,
    outcome_range: Any = None,
    missing: Missing = "none",
    groups: Any = None,
    weights: Any = None,
) -> ModelData:
    """Do for arrays what `read_formulas` does. pandas objects are matched by index, others by position."""
    given = {"endog": endog, "exog": exog} | ({} if instrument is None else {"instrument": instrument})
    frames = {"endog": _outcome_frame(endog)}
    frames |= {
        name: numeric_frame(given[name], name, "x" if name == "exog" else "z") for name in list(given)[1:]
    }
    labelled = next((value for value in given.values() if labels_of(value) is not None), None)
    labels = labels_of(labelled)
    index = frames["endog"].index if labels is None else labels
    for name, frame in frames.items():
        if len(frame) != len(index):
            sizes = ", ".join(f"{key} has {len(value):,}" for key, value in frames.items())
            raise InputError(f"The arguments must have the same rows, but {sizes}.")
        if labels_of(given[name]) is not None:
            frame = frame.iloc[positions_of(frame.index, index, name)]
        if name != "endog" and frame.columns.has_duplicates:
            raise InputError(f"{name} repeats the column {frame.columns[frame.columns.duplicated()][0]!r}.")
        frames[name] = frame.set_axis(index)
    check_limit("parameters", frames["exog"].shape[1], "Use fewer regressors.")
    outcomes, *sides = frames.values()
    if outcomes.shape[1] > 1 + interval:
        expected = "two columns, the lower and the upper bound" if interval else "one column"
        raise InputError(f"endog must have {expected}; got the shape {outcomes.shape}.")
    selection = Selection(index, missing, interval, outcome_range)
    everything = np.arange(len(index))
    selection.add_sampling(groups, weights, labelled, len(index), everything)
    for side in sides:
        for name, column in side.items():
            selection.drop(column.isna().to_numpy(), str(name))
    names = list(outcomes.columns)
    values = selection.add_outcomes(list(outcomes.to_numpy()[selection.rows].T[:, :, None]), names)
    sampling = selection.sampling()
    designs: list[Design] = [ColumnDesign(side.iloc[selection.rows], sampling.weights) for side in sides]
    return selection.finish(values, names, designs[:1], designs[1:], sampling, everything, frames)


def _outcome_frame(endog: Any) -> pd.DataFrame:
    is_single = isinstance(endog, pd.DataFrame) and endog.shape[1] == 1
    if is_single or (not is_table(endog) and getattr(endog, "ndim", 0) == 1):
        column = as_series(endog, "endog")
        ends = ends_of(column, "endog")
        name = "y" if column.name in (None, "", 0) else str(column.name)
        return pd.DataFrame(
            ends, column.index, [name] if ends.shape[1] == 1 else [f"{name}_lower", f"{name}_upper"]
        )
    return numeric_frame(endog, "endog", "y")


def _variables(expressions: list[Expression], frame: pd.DataFrame) -> list[str]:
    columns = list(frame.columns)
    return list(dict.fromkeys(name for each in expressions for name in each.columns(columns).values()))


def _gather(
    data: Any, expressions: list[Expression], namespace: Mapping[str, Any]
) -> tuple[pd.DataFrame, Environment]:
    """Return the data, joined by any columns that the formula takes from the namespace, and the rest."""
    frame, environment = as_frame(data), Environment()
    columns = list(frame.columns)
    for expression in expressions:
        environment.update(expression.borrowed(namespace, columns))
    for name, value in list(environment.items()):
        shape = getattr(value, "shape", None)
        if not isinstance(shape, tuple) or not shape:
            continue
        if len(shape) > 1 and (shape[0] == len(frame) or is_table(value)):
            raise FormulaError(
                f"The formula refers to the table {name!r}, whose rows cannot follow those of the data. Put "
                "its columns in the data, and write their names alone."
            )
        if shape[0] == len(frame):
            frame = frame.assign(**{name: align(environment.pop(name), name, len(frame), data).array})
    return frame, environment


def _subset(subset: Any, frame: pd.DataFrame, data: Any) -> Array:
    """Return the positions of the rows that a mask, or a list of labels, chooses."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, str) and subset not in frame.columns:
        raise InputError(
            f"subset={subset!r} must be a mask or a list of row labels, such as data.eval({subset!r})."
        )
    column = (
        align(subset, "subset", len(frame), data) if isinstance(subset, str) else as_series(subset, "subset")
    )
    if isinstance(subset, str) or pd.api.types.infer_dtype(column) == "boolean":
        mask = align(subset if labels_of(subset) is not None else column.array, "subset", len(frame), data)
        if mask.dtype.kind != "b":
            raise InputError(f"subset={subset!r} must name a column of True and False.")
        return np.flatnonzero(mask.fillna(False).to_numpy(dtype=bool))
    labels = pd.Index(column.tolist())
    if len(labels) and not (known := labels.isin(frame.index)).all():
        raise InputError(f"subset lists {listed(labels[~known])}, which the data's index does not have.")
    if labels.has_duplicates and frame.index.is_unique:
        raise InputError(
            f"subset repeats the labels {listed(labels[labels.duplicated()].unique())}. List each row once, "
            "or give a mask of True and False."
        )
    return np.flatnonzero(frame.index.isin(labels))
