"""An entry game of two to six players, with correlated normal shocks and unknown equilibrium selection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.families.games.payoffs import signed_space
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_choice, warn
from mominq._spec.layout import count_moments
from mominq._spec.param_space import resolve_bounds, resolve_scale
from mominq._spec.targets import resolve_params
from mominq.exceptions import DataWarning, InputError
from mominq.formula._frames import counted
from mominq.formula._reading import Missing
from mominq.models._base import MomentModel
from mominq.models._entry_bins import read_bins
from mominq.models._entry_counterfactuals import counterfactual
from mominq.models._entry_forecast import forecast, outcome_table
from mominq.models._entry_inputs import GameData, from_arrays, from_formulas, read_corr
from mominq.models._entry_markets import Game, Markets
from mominq.models._entry_moments import TabulatedGame
from mominq.models._entry_pools import PooledGame
from mominq.models._entry_shares import read_shares, shares_of_kinds
from mominq.models._user_moments import own_copy
from mominq.results._fitted import Fitted
from mominq.results._source import Description, Recipe
from mominq.results.methods.chances import Forecast

Effects = Literal["substitutes", "complements"]
Solution = Literal["nash", "level1"]
_Game = TypeVar("_Game", bound="EntryGame")

_SOLUTIONS = {"nash": "pure Nash equilibrium", "level1": "level-1 rationality"}


class _GameFit(Fitted):
    model: "EntryGame"
    hidden_restrictions = (
        " In an entry game, effects= also fixes the rival effects' sign, and corr= the correlation's range."
    )

    def outcome_chances(self, data: Any, outcome: Any) -> Forecast:
        return forecast(self.model._game, data, outcome)

    def outcome_table(self, params: Any, by_cell: bool) -> pd.DataFrame:
        model, moments = self.model, self.model._moments
        cells = (moments.cell, moments.labels) if by_cell else (None, ())
        return outcome_table(model._game, model._allowed(params), *cells)


class EntryGame(MomentModel):
    """
    An entry game of two to six players, in which nothing is assumed about which equilibrium is played.

    Player k enters if ``x_k @ beta_k + delta_k * (rivals that enter) + u_k >= 0``. The shocks are standard
    normal, and any two have the correlation ``corr``. Most users will want `from_formula`, which is
    ``smf.entry_game``. For counterfactuals, see `entry_probability` and `entrants`.

    Parameters
    ----------
    endog : array_like
        n by N: whether each player enters each market. A frame's columns name the players.
    exog : list of array_like
        Each player's regressors. No constant is added.
    interaction : array_like or list of them, optional
        The regressors of the rival effects ``delta_k``, for all players or for each. The default is a
        constant.
    effects : {"substitutes", "complements"}
        Whether a rival's entry lowers payoffs or raises them. The sign is imposed in every market.
        Complements are for two players.
    corr : pair or float, optional
        The range of the correlation. A number fixes it, and it is then no parameter. The default is
        (-0.85, 0.85) for two players, and (0, 0.85) for more, where it cannot be negative.
    bins : int, dict or array_like, optional
        The cells within which frequencies are compared. They are only instruments: payoffs use each market's
        own covariates. A number cuts each covariate that has more values into that many bins of equal size.
        A dict gives some covariates a number, or a list of edges, each the top of a bin. A column gives each
        market's cell. By default a discrete covariate has a bin for each value, and a continuous one is cut
        at its median, or with a square or a spline into two bins for each coefficient. Sparse cells are
        merged, unless two players have discrete covariates, Nash play and no `bins`. If the covariates are
        too many to cross, each regressor gets moments of its own.
    solution : {"nash", "level1"}
        Play is a pure Nash equilibrium, or each action is only a best reply to some action of the rivals.
    cell_shares : {"known", "estimated"}, dict or Series
        "known" treats the sample's share of each covariate cell as the population's, as the papers do.
        "estimated" compares frequencies within cells, which is tighter, and rejects the model sooner.
        A dict gives the true shares, keyed by tuples of the covariates in their order of first appearance;
        a Series is matched by the names of its index. With a continuous covariate there are no shares to
        know, and frequencies are always compared within cells.
    param_bounds : list of pairs or dict, optional
        Limits on the parameters, which hold together with `effects` and `corr`. None are needed.
    groups, weights : array_like, optional
        Clusters and sampling weights, one value for each row.
    param_scale : float, array_like or dict, optional
        Each parameter's typical size. By default a discrete covariate is measured in units of its range, and
        a continuous one in two standard deviations.

    Warns
    -----
    DataWarning
        If an outcome never occurs, the cells are too few or too sparse to use, or the covariates too many.

    References
    ----------
    Kaido, H., Molinari, F. and Stoye, J. (2019). Confidence intervals for projections of partially
    identified parameters. Econometrica 87(4), 1397-1432. Appendix C.

    Ciliberto, F. and Tamer, E. (2009). Market structure and multiple equilibria in airline markets.
    Econometrica 77(6), 1791-1828.

    Aradillas-López, A. and Tamer, E. (2008). The identification power of equilibrium in simple games. Journal
    of Business & Economic Statistics 26(3), 261-283.
    """

    _fitted = _GameFit

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        interaction: Any = None,
        effects: Effects = "substitutes",
        corr: float | tuple[float, float] | None = None,
        cell_shares: Any = "known",
        param_bounds: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
        bins: Any = None,
        solution: Solution = "nash",
    ) -> None:
        data = from_arrays(endog, exog, interaction, bins, groups, weights)
        self._build("__init__", data, effects, solution, corr, bins, cell_shares, param_bounds, param_scale)

    @classmethod
    def from_formula(
        cls: type[_Game],
        formulas: Sequence[str],
        data: Any,
        interaction: str | Sequence[str] = "1",
        effects: Effects = "substitutes",
        corr: float | tuple[float, float] | None = None,
        cell_shares: Any = "known",
        param_bounds: Any = None,
        *,
        bins: Any = None,
        solution: Solution = "nash",
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
    ) -> _Game:
        """
        Build an entry game from a formula for each player.

        Parameters
        ----------
        formulas : list of str
            Two to six, such as ``["a ~ s + p_a", "b ~ s + p_b"]``, with 0/1 outcomes. The parameters are
            ``a:Intercept``, ``a:s``, ``a:p_a``, ``a:rival``, the same for b, and ``corr``.
        data : DataFrame or dict
            One row for each market.
        interaction : str or list of str, default "1"
            What the rival effects depend on, for all players or for each. A term ``x`` adds ``a:rival:x``.
        effects, corr, cell_shares, param_bounds, bins, solution, param_scale
            As in `EntryGame`. `bins` may also name a column.
        groups, weights : str or array_like, optional
            Clusters and sampling weights, as a column name or one value for each row.
        missing : {"drop", "raise", "none"}
            Whether rows with missing values are dropped, or are an error.
        subset : array_like, optional
            The rows to use, as a mask or a list of labels.
        eval_env : int or dict, optional
            Where names that are not columns are looked up. The default is the caller's namespace.

        Returns
        -------
        EntryGame

        Examples
        --------
        >>> import mominq as mq
        >>> import mominq.formula.api as smf
        >>> res = smf.entry_game(["a ~ s + p_a", "b ~ s + p_b"], mq.simulate.entry_game(), corr=0.3).fit()
        >>> interval = res.conf_int_projection("a:rival")
        """
        options = {"missing": missing, "subset": subset, "eval_env": eval_env}
        read = from_formulas(formulas, data, interaction, bins, groups=groups, weights=weights, **options)
        model = cls.__new__(cls)
        model._build(
            "from_formula", read, effects, solution, corr, bins, cell_shares, param_bounds, param_scale
        )
        return model

    def _build(
        self,
        constructor: str,
        data: GameData,
        effects: str,
        solution: str,
        corr: Any,
        bins: Any,
        shares: Any,
        bounds: Any,
        scale: Any,
    ) -> None:
        n_players, has_bins = len(data.players), bins is not None
        check_choice("effects", effects, Effects)
        check_choice("solution", solution, Solution)
        if effects == "complements" and n_players > 2:
            raise InputError(
                f'effects="complements" is for two players, and there are {n_players}. The bounds for more '
                "rest on all equilibria having the same number of entrants, which needs substitutes."
            )
        self._corr = read_corr(corr, n_players)
        self._shares = read_shares(shares, list(data.covariates.columns))
        bins = read_bins(bins) if data.labels is None else None
        fixed_corr = self._corr[0] if self._corr[0] == self._corr[1] else None
        names = [*data.names, *(["corr"] if fixed_corr is None else [])]
        markets = Markets(data.entry, [d.matrix for d in data.designs], data.players, data.sampling)
        options = {"param_bounds": own_copy(bounds), "param_scale": own_copy(scale)}
        options |= {"effects": effects, "solution": solution, "corr": self._corr, "cell_shares": self._shares}
        super().__init__(
            names,
            data.sampling,
            Recipe(constructor, {"bins": bins, **data.arguments, **options}),
            coordinates=markets.coordinates(fixed_corr is None, resolve_scale(scale, names)),
            param_bounds=self._box(bounds, names, fixed_corr is None),
            endog=pd.DataFrame(data.entry, columns=data.players),
        )
        self._remember(data.arguments.get("formulas"), data.read)
        self._count_constant(all(design.has_constant for design in data.designs[::2]))
        self._game = game = Game(
            data, markets, self._context.coordinates, fixed_corr, effects, solution, has_bins
        )
        shares = shares_of_kinds(self._shares, game)
        self._moments = TabulatedGame(game, shares) if game.is_tabulated else PooledGame(game, bins, shares)
        self._context = replace(self._context, game=partial(counterfactual, game, shares))
        for doubt in self._moments.warnings():
            warn(doubt, DataWarning)

    def predict(self, params: Any, exog: Any = None) -> pd.DataFrame:
        """
        Compute each outcome's probability at given parameters, over every selection of an equilibrium.

        Parameters
        ----------
        params : array_like, dict or Series
            A value for every parameter.
        exog : DataFrame or dict, optional
            The markets' covariates. The default is the sample.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed like `exog` and then by the outcome.
        """
        theta, found = self._allowed(params), forecast(self._game, exog)
        return found.spread(found.at(theta))

    def _allowed(self, params: Any) -> Array:
        """Return theta, if the game is defined there."""
        game, theta = self._game, resolve_params(params, self._context)
        signed = signed_space(ParameterSpace.of(len(theta)), game.signed, game.sign)
        corr = self._context.coordinates.to_params(theta)[-1] if game.fixed_corr is None else 0.0
        has_two = len(game.data.players) == 2
        if not (signed.contains(theta) and abs(corr) < 1 and (has_two or corr >= 0)):
            raise InputError(
                f'params must give the rival effects the sign of effects="{game.effects}" in every market, '
                f"and any corr a value between {-has_two} and 1."
            )
        return theta

    def _box(self, param_bounds: Any, names: list[str], has_corr: bool) -> Array:
        """Join the user's bounds and the range of the correlation, which is theirs too."""
        lower, upper = resolve_bounds(param_bounds, names)
        if has_corr:
            low, high = max(lower[-1], self._corr[0]), min(upper[-1], self._corr[1])
            if low > high:
                raise InputError(
                    f"param_bounds puts corr in ({lower[-1]:g}, {upper[-1]:g}), outside corr={self._corr}. "
                    "Give its range with corr= alone."
                )
            lower[-1], upper[-1] = self._corr = low, high
        return np.column_stack([lower, upper])

    def _problem(self, bootstrap: Bootstrap) -> MomentProblem:
        game = self._game
        space = signed_space(self._space(), game.signed, game.sign)
        if (space.lower > space.upper).any():
            raise InputError(
                f'param_bounds contradict effects="{game.effects}", under which no rival effect is '
                f"{'positive' if game.sign < 0 else 'negative'}. Change one of the two."
            )
        return self._moments.problem(space, bootstrap)

    def _describe(self) -> Description:
        game, (low, high) = self._game, self._corr
        shares = {
            "known": "The sample's cell shares are treated as known.",
            "estimated": "Cell shares are estimated.",
        }
        notes = [
            *game.data.notes,
            "The shocks' correlation is "
            f"{f'fixed at {low:g}' if low == high else f'in [{low:g}, {high:g}]'}.",
        ]
        if game.markets.is_discrete:
            notes.append(
                shares[self._shares] if isinstance(self._shares, str) else "Cell shares are known, as given."
            )
        if not game.play().implies_players:
            notes.append("The moments give an outer set: it holds the identified set, and may be larger.")
        return Description(
            title="Entry Game",
            assumption=f"{_SOLUTIONS[game.solution]}, {game.effects}, normal shocks",
            moments=f"{count_moments(self._moments.layout)} on {counted(self._moments.n_cells, 'cell')}",
            outcome=", ".join(game.data.players),
            n_dropped=game.data.n_dropped,
            notes=(*notes, *self._moments.notes()),
        )

    def _moment_names(self) -> list[str]:
        return self._moments.names()
