"""The cells' shares of all markets: the sample's, estimated, or as the user knows them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice, warn
from mominq._spec.values import brief, require_numbers
from mominq.exceptions import DataWarning, InputError
from mominq.models._entry_markets import Game, distinct_rows

# Shares may have been rounded.
_SUM_TOLERANCE = 0.005

# A sample share this many standard errors from the given one points to a slip, not to chance.
_IMPLAUSIBLE = 5.0


def read_shares(cell_shares: Any, variables: list[str]) -> str | dict[tuple[Any, ...], float]:
    """Return the option, or each share under a tuple with a value for each variable."""
    if not isinstance(cell_shares, Mapping | pd.Series):
        check_choice("cell_shares", cell_shares, ("known", "estimated"))
        return str(cell_shares)
    if isinstance(cell_shares, pd.Series) and any(cell_shares.index.names):
        if set(cell_shares.index.names) != set(variables):
            raise InputError(
                f"cell_shares is indexed by {list(cell_shares.index.names)}, but the covariates are "
                f"{variables}."
            )
        cell_shares = cell_shares.reorder_levels(variables) if len(variables) > 1 else cell_shares
    keys = [key if isinstance(key, tuple) else (key,) for key, _ in cell_shares.items()]
    if wrong := [key for key in keys if len(key) != len(variables)]:
        raise InputError(
            f"Each key of cell_shares must be a tuple of values of {variables}, in that order; got "
            f"{wrong[0]!r}."
        )
    values = require_numbers([share for _, share in cell_shares.items()], "cell_shares")
    if values.ndim != 1 or (values < 0).any() or abs(values.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"cell_shares must be probabilities that sum to 1; got {brief(values)}, with the sum "
            f"{values.sum():g}."
        )
    shares: dict[tuple[Any, ...], float] = {}
    for key, value in zip(keys, values.tolist(), strict=True):
        shares[key] = shares.get(key, 0.0) + value
    return shares


def shares_of_kinds(shares: str | dict[tuple[Any, ...], float], game: Game) -> Array | None:
    """Return the share of each kind of market, or None if they are estimated. Keys of one kind add up."""
    data, markets, sample = game.data, game.markets, game.markets.shares
    if isinstance(shares, str):
        return sample if shares == "known" and markets.is_discrete else None
    if not markets.is_discrete:
        raise InputError(
            "cell_shares gives the share of each value of the covariates, and some are continuous. Leave it "
            "out: frequencies are then compared within cells."
        )
    labels = kind_labels(game)
    kinds = pd.DataFrame(list(shares), columns=data.covariates.columns)
    rows = np.hstack([design.build(kinds) for design in data.designs])
    size = np.abs(markets.rows).max(axis=0)
    codes = distinct_rows([np.round(np.vstack([markets.rows, rows]) / np.where(size > 0, size, 1), 12)])[0]
    given = np.bincount(codes[len(sample) :], list(shares.values()), len(codes))[codes[: len(sample)]]
    order = f"Its keys are values of {list(kinds.columns)}, in that order."
    if not given.all():
        raise InputError(
            f"cell_shares gives no positive share to the cell {labels[int(given.argmin())]}, which is in the "
            f"data. {order}"
        )
    cell = int(np.argmax(np.abs(sample - given) / np.sqrt(given)))
    inside = 1.0 * (markets.kind == cell)[:, None]
    variance = max(data.sampling.variance(inside)[0], given[cell] * (1 - given[cell]))
    if abs(sample[cell] - given[cell]) > _SUM_TOLERANCE + _IMPLAUSIBLE * np.sqrt(variance / len(inside)):
        warn(
            f"cell_shares gives the cell {labels[cell]} a share of {given[cell]:.3g}, but it has "
            f"{sample[cell]:.3g} of the sample, which chance cannot explain. {order}",
            DataWarning,
        )
    return given


def kind_labels(game: Game) -> list[str]:
    """Give each kind's covariates, or its term's columns where the formula has binned a covariate."""
    markets, covariates = game.markets, game.data.covariates
    examples = covariates.iloc[markets.examples]
    is_constant = (examples.iloc[markets.kind].to_numpy() == covariates.to_numpy()).all(axis=0)
    columns = dict(examples.loc[:, is_constant].items())
    for design in game.data.designs:
        for term, part in design.terms.items():
            if not is_constant[covariates.columns.isin(design.term_variables[term])].all():
                columns |= dict(zip(design.names[part], design.matrix[markets.examples, part].T, strict=True))
    cells = [
        [f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for v in values]
        for k, values in columns.items()
    ]
    return [", ".join(cell) for cell in zip(*cells, strict=True)] or ["all markets"]
