"""Bounds that vary with covariates: their estimator, their grid, and their joint noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from mominq._backend import settings
from mominq._backend.arrays import Array, blocks, covariance_root
from mominq._backend.diagnostics.skew import weighted_skewness
from mominq._backend.families.bounding import curves
from mominq._backend.families.bounding.curves import Curve
from mominq._backend.problems.sampling import Sampling
from mominq._checks import check_choice, check_limit
from mominq._spec.values import brief, require_numbers
from mominq.exceptions import InputError, LimitError
from mominq.formula._frames import listed
from mominq.formula._given import is_category

Estimator = Literal["linear", "series", "local", "cells"]

_IN_WORDS = {
    "linear": "linear regression",
    "series": "cubic splines",
    "local": "local linear regression",
    "cells": "cell means",
}
# Covariates with at most this many combinations of values are discrete.
_FEW_VALUES = 10
# The default grid has this many points, between these quantiles. Further out, few rows carry a fit.
_GRID_POINTS, _CENTRAL = 101, (0.05, 0.95)
# The joint covariance of all the bounds is factorized.
_MOST_BOUNDS = 2000
# A cell needs this many rows to show a variance, and a smooth estimator the second number in all.
_LEAST_IN_CELL, _LEAST_ROWS = 5, 50
# A line is doubted where it is tighter than this many splines allow, by the second number of standard errors.
_RIVAL_SPLINES, _TOO_TIGHT = 6, 2.5


@dataclass(frozen=True, eq=False)
class BoundingFunction:
    """One column's fit. `sign` is -1 for a lower bound, and `grid` is in the covariates' own units."""

    name: str
    sign: float
    grid: pd.DataFrame
    outcome: Array
    curve: Curve


class BoundingFunctions:
    """The regression of each column of each side on `given`."""

    def __init__(
        self,
        sides: dict[str, pd.DataFrame],
        given: pd.DataFrame,
        estimator: Estimator | None,
        grid: Any,
        sampling: Sampling,
    ) -> None:
        self._given, self._sampling, self._cells = given, sampling, given.groupby([*given], observed=True)
        self._numbers = [name for name, column in given.items() if not is_category(column)]
        self.estimator = self._chosen(estimator)
        grids = dict(zip(sides, self._grids(grid, list(sides)), strict=True))
        if (count := sum(len(grids[side]) * frame.shape[1] for side, frame in sides.items())) > _MOST_BOUNDS:
            raise LimitError(
                f"The bounds would be taken at {count:,} {'cells' if self.estimator == 'cells' else 'points'}"
                f" in all, and the limit is {_MOST_BOUNDS:,}. Give a coarser grid, or pool values of given."
            )
        self.functions = [
            self._fitted(f"{side}[{label}]", -1.0 if side == "lower" else 1.0, grids[side], column.to_numpy())
            for side, frame in sides.items()
            for label, column in frame.items()
        ]
        self.values = np.concatenate([each.curve.values for each in self.functions])
        self.signs = np.concatenate([np.full(len(each.grid), each.sign) for each in self.functions])

    @cached_property
    def root(self) -> Array:
        """R such that ``R.T @ R`` is the covariance of √n times the values."""
        return _joint_root([each.curve for each in self.functions], self._sampling)

    def scores(self) -> Array:
        check_limit("numbers in one array", self._sampling.nobs * len(self.values), "Give a coarser grid.")
        fits = (each.curve for each in self.functions)
        return np.hstack([self._sampling.scores(fit.influence(slice(None))) @ fit.basis.T for fit in fits])

    def row_counts(self) -> Array:
        """Return the effective number of rows behind each value."""
        sampling, counts = self._sampling, []
        for curve in (each.curve for each in self.functions):
            sums = np.zeros((2, len(curve.basis)))
            for block in blocks(sampling.nobs, len(curve.basis)):
                squares = (curve.loads(block) @ curve.basis.T) ** 2
                squares *= 1.0 if sampling.weights is None else sampling.weights[block, None] ** 2
                sums += squares.sum(axis=0), np.einsum("ik,ik->k", squares, squares)
            counts.append(sums[0] ** 2 / np.maximum(sums[1], settings.TINY))
        return np.concatenate(counts)

    def supports(self, position: int) -> tuple[float, float]:
        """Return the effective number of units behind one value, and its skewness."""
        ends = np.cumsum([len(each.grid) for each in self.functions])
        own, sampling = (
            self.functions[number := int(np.searchsorted(ends, position, "right"))],
            self._sampling,
        )
        row = own.curve.basis[position - ends[number]]
        loads = np.concatenate([own.curve.loads(block) @ row for block in blocks(sampling.nobs, len(row))])
        weighted = loads if sampling.weights is None else loads * sampling.weights
        shares = sampling.by_cluster(weighted[:, None] ** 2)[:, 0]
        count = shares.sum() ** 2 / max(shares @ shares, settings.TINY)
        residuals = own.curve.residuals
        return float(count), float(weighted_skewness(weighted[:, None], residuals, residuals, sampling)[0])

    def names(self) -> list[str]:
        return [
            f"{each.name} at {_place(point)}" for each in self.functions for _, point in each.grid.iterrows()
        ]

    def method(self) -> str:
        return f"{_IN_WORDS[self.estimator]} on {', '.join(self._given)}"

    def notes(self) -> list[str]:
        if self.estimator == "series":
            counts = (f"{each.curve.tuning:.0f} for {each.name}" for each in self.functions)
            return [f"The numbers of splines are {', '.join(counts)}."]
        if self.estimator == "local":
            widths = (
                f"{each.curve.tuning * self._given.std().iloc[0]:.6g} for {each.name}"
                for each in self.functions
            )
            return [f"The bandwidths are {', '.join(widths)}."]
        if self.estimator == "cells" and (n_small := int(np.sum(self._cells.size() < _LEAST_IN_CELL))):
            return [f"Cells of under {_LEAST_IN_CELL} rows ({n_small}) are left out: they show no variance."]
        return []

    def doubts(self) -> list[str]:
        """Say where a line gives a tighter bound than the data bear out."""
        if self.estimator != "linear" or self._sampling.nobs < _LEAST_ROWS or not self._numbers:
            return []
        found, tightest = (
            [],
            {sign: np.min(sign * self.values[self.signs == sign]) for sign in set(self.signs)},
        )
        for each in self.functions:
            at = int(np.argmin(own := each.sign * each.curve.values))
            x, grid = self._standard(self._given), self._standard(each.grid)
            count = len(self._numbers)
            parts = [curves.splines(x[:, k], _RIVAL_SPLINES, x[:, k], grid[:, k]) for k in range(count)]
            parts.append([x[:, count:], grid[:, count:]])
            columns, at_grid = map(np.hstack, zip(*parts, strict=True))
            rival = curves.regression(columns, at_grid, each.outcome, self._sampling)
            root = _joint_root([each.curve, rival], self._sampling) / self._sampling.size.root_n
            error, apart = (np.linalg.norm(root[:, at] - by * root[:, len(grid) + at]) for by in (0, 1))
            loosest = each.sign * rival.values
            matters = own[at] - 2 * error <= tightest[each.sign] and loosest.min() > own[at] + error
            if matters and loosest[at] - own[at] > _TOO_TIGHT * apart:
                found.append(
                    f"The mean of {each.name} is not linear in {', '.join(self._given)}: the line gives the "
                    f"bound {each.sign * own[at]:.4g}, and splines only {each.sign * loosest.min():.4g}. The "
                    'interval may be too short. With one covariate, use estimator="series" or "local".'
                )
        return found

    def _chosen(self, estimator: Estimator | None) -> str:
        given = self._given
        if estimator is not None:
            check_choice("estimator", estimator, Estimator)
        is_discrete = self._cells.ngroups <= _FEW_VALUES or not self._numbers
        if estimator == "cells" or (estimator != "linear" and is_discrete):
            return "cells"
        estimator = estimator or "linear"
        if estimator != "linear" and (given.shape[1] > 1 or len(given) < _LEAST_ROWS):
            raise InputError(
                f'estimator="{estimator}" takes one covariate and at least {_LEAST_ROWS} rows, and given has '
                f'shape {given.shape}. Use "linear", or state the bounds in a LinearMomentModel with given.'
            )
        return estimator

    def _grids(self, grid: Any, sides: list[str]) -> list[pd.DataFrame]:
        is_pair = isinstance(grid, list | tuple) and len(grid) == 2
        is_pair = is_pair and all(each is None or np.ndim(each) > 0 for each in grid)
        # With several covariates, two plain lists of numbers are two points.
        if is_pair and self._given.shape[1] > 1 and all(np.ndim(each) == 1 for each in grid):
            is_pair = False
        return [self._grid(grid[side == "upper"] if is_pair else grid) for side in sides]

    def _grid(self, grid: Any) -> pd.DataFrame:
        points = None if grid is None else self._within_data(grid)
        if self.estimator == "cells":
            return self._cells_in(points)
        return self._central() if points is None else points

    def _within_data(self, grid: Any) -> pd.DataFrame:
        given, names = self._given, list(self._given)
        if isinstance(grid, pd.DataFrame) and set(names) <= set(map(str, grid)):
            grid = grid.rename(columns=str)[names]
        points = np.asarray(grid, dtype=object)
        points = points.reshape(-1, 1) if points.ndim < 2 and len(names) == 1 else np.atleast_2d(points)
        if not points.size or points.shape[1:] != (len(names),):
            raise InputError(
                f"grid has shape {np.shape(grid)}, but needs a row for each point and a column for each of "
                f"{listed(names)}. For one grid on each side, give a pair."
            )
        frame = pd.DataFrame(points, columns=names)
        for name, column in given.items():
            if is_category(column):
                if not (is_known := frame[name].isin(column.cat.categories)).all():
                    raise InputError(
                        f"The grid for {name!r} has {listed(frame[name][~is_known])}, outside the data."
                    )
                frame[name] = frame[name].astype(column.dtype)
                continue
            frame[name] = own = pd.Series(require_numbers(frame[name].tolist(), "grid"))
            if not own.between(low := column.min(), high := column.max()).all():
                raise InputError(
                    f"The grid for {name!r} runs from {own.min():.6g} to {own.max():.6g}, outside the data, "
                    f"which run from {low:.6g} to {high:.6g}. A bound there would be an extrapolation."
                )
        return frame

    def _cells_in(self, grid: pd.DataFrame | None) -> pd.DataFrame:
        """The index holds each cell's number."""
        sizes = self._cells.size()
        cells, is_wanted = sizes.index.to_frame(index=False), sizes.to_numpy() >= _LEAST_IN_CELL
        if grid is not None:
            asked, known = (pd.MultiIndex.from_frame(each.astype(object)) for each in (grid, cells))
            if not (is_known := asked.isin(known)).all():
                raise InputError(
                    f"The grid has the point {brief(list(asked[~is_known][0]))}, outside the data. given is "
                    "discrete, so the grid lists some of its values."
                )
            is_wanted &= known.isin(asked)
        if not is_wanted.any():
            raise InputError(
                f"given makes too many cells: none of its {len(cells):,} has {_LEAST_IN_CELL} rows. Pool its "
                "values, or use another estimator."
            )
        return cells[is_wanted]

    def _central(self) -> pd.DataFrame:
        """Return even quantiles of one covariate. Of several, take each category's outermost central rows."""
        given, numbers = self._given, self._given[self._numbers]
        if not self._numbers:
            return given.drop_duplicates()
        if given.shape[1] == 1:
            return given.quantile(np.linspace(*_CENTRAL, _GRID_POINTS)).drop_duplicates()
        is_central = (
            (numbers >= numbers.quantile(_CENTRAL[0])) & (numbers <= numbers.quantile(_CENTRAL[1]))
        ).all(axis=1)
        inner, kinds = (
            given[is_central] if is_central.any() else given,
            [n for n in given if n not in self._numbers],
        )
        parts = [part for _, part in inner.groupby(kinds, observed=True)] if kinds else [inner]
        ways = np.random.default_rng(0).standard_normal(
            (numbers.shape[1], _GRID_POINTS // (2 * len(parts)) + 1)
        )
        ways = np.hstack([ways, -ways]) / numbers.std().to_numpy()[:, None]
        return pd.concat(
            part.iloc[np.unique((part[self._numbers].to_numpy() @ ways).argmax(axis=0))] for part in parts
        )

    def _fitted(self, name: str, sign: float, grid: pd.DataFrame, y: Array) -> BoundingFunction:
        centred, sampling = y - (origin := float(np.median(y))), self._sampling
        if self.estimator == "cells":
            curve = curves.cell_means(
                self._cells.ngroup().to_numpy(), grid.index.to_numpy(), centred, sampling
            )
        elif self.estimator == "linear":
            curve = curves.linear(self._standard(self._given), self._standard(grid), centred, sampling)
        else:
            fit = curves.series if self.estimator == "series" else curves.local
            curve = fit(self._standard(self._given)[:, 0], self._standard(grid)[:, 0], centred, sampling)
        if np.isnan(curve.values).any():
            raise InputError(
                f"The grid has the point {_place(grid.iloc[int(np.isnan(curve.coefficients).argmax())])}, "
                f"outside the data: the window of {name} around it holds under two values. Leave it out."
            )
        return BoundingFunction(name, sign, grid, y, replace(curve, origin=origin))

    def _standard(self, points: pd.DataFrame) -> Array:
        """Return the standardized numbers, and then dummies for the categories."""
        numbers = self._given[self._numbers]
        scaled = (points[self._numbers] - numbers.mean()) / numbers.std()
        dummies = [
            pd.get_dummies(points[name], drop_first=True) for name in points if name not in self._numbers
        ]
        return np.hstack([part.to_numpy(dtype=float) for part in (scaled, *dummies)])


def _joint_root(fits: list[Curve], sampling: Sampling) -> Array:
    width = sum(len(fit.coefficients) for fit in fits)
    covariance = sampling.block_moments(
        lambda index: np.hstack([fit.influence(index) for fit in fits]), width
    )[1]
    return covariance_root(covariance) @ linalg.block_diag(*(fit.basis.T for fit in fits))


def _place(point: pd.Series) -> str:
    return ", ".join(
        f"{name}={f'{value:.4g}' if isinstance(value, float) else value}" for name, value in point.items()
    )
