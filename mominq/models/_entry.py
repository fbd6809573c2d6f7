"""A two-player entry game with correlated normal shocks and unknown equilibrium selection."""

from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_choice, check_limit, warn
from mominq._spec.layout import count_moments
from mominq._spec.param_space import resolve_bounds, resolve_scale
from mominq._spec.targets import resolve_params
from mominq.exceptions import DataWarning, InputError
from mominq.formula._frames import counted, listed
from mominq.formula._reading import Missing
from mominq.models._base import MomentModel
from mominq.models._entry_equilibria import SIGNS, Payoffs
from mominq.models._entry_forecast import forecast
from mominq.models._entry_inputs import GameData, check_discrete, from_arrays, from_formulas, read_corr
from mominq.models._entry_markets import Markets
from mominq.models._entry_moments import GameMoments, signed_space
from mominq.models._entry_shares import read_shares, shares_of_cells
from mominq.models._user_moments import own_copy
from mominq.results._fitted import Fitted
from mominq.results._source import Description, Recipe
from mominq.results.methods.chances import Forecast

Effects = Literal["substitutes", "complements"]
_Game = TypeVar("_Game", bound="EntryGame")

# With fewer markets than this behind a frequency, it is far from normal.
_FEW_MARKETS = 5


class _GameFit(Fitted):
    model: "EntryGame"
    hidden_restrictions = (
        " In an entry game, effects= also fixes the rival effects' sign, and corr= the correlation's range."
    )

    def outcome_chances(self, data: Any, outcome: Any) -> Forecast:
        names = self.model._outcome_names()
        wanted = (
            names if outcome is None else list(outcome) if pd.api.types.is_list_like(outcome) else [outcome]
        )
        if not wanted:
            raise InputError(f"outcome is empty. Name any of {names}, or leave it out for all.")
        for name in wanted:
            check_choice("outcome", name, names)
        return self.model._forecast(data, wanted)


class EntryGame(MomentModel):
    """
    A two-player entry game in which nothing is assumed about which equilibrium is played.

    Player k enters if ``x_k @ beta_k + delta_k * y_other + u_k >= 0``. The shocks are standard normal with
    correlation ``corr``, and play is a pure Nash equilibrium. Covariates must be discrete. Most users will
    want `from_formula`, which is ``smf.entry_game``.

    Parameters
    ----------
    endog : array_like
        n by 2: whether each player enters each market. A frame's columns name the players.
    exog : list of two array_like
        Each player's regressors. No constant is added.
    interaction : array_like or list of two, optional
        The regressors of the rival effects ``delta_k``, for both players or for each. The default is a
        constant.
    effects : {"substitutes", "complements"}
        Whether a rival's entry lowers payoffs or raises them. The sign is imposed in every cell.
    corr : pair or float, default (-0.85, 0.85)
        The range of the correlation. A number fixes it, and it is then no parameter.
    cell_shares : {"known", "estimated"}, dict or Series
        "known" treats the sample's share of each covariate cell as the population's, as the papers do.
        "estimated" compares frequencies within cells, which is tighter, and rejects the model sooner.
        A dict gives the true shares, keyed by tuples of the covariates in their order of first appearance;
        a Series is matched by the names of its index.
    param_bounds : list of pairs or dict, optional
        Limits on the parameters, which hold together with `effects` and `corr`. None are needed.
    groups, weights : array_like, optional
        Clusters and sampling weights, one value for each row.
    param_scale : float, array_like or dict, optional
        Each parameter's typical size. By default each covariate is measured in units of its range.

    Warns
    -----
    DataWarning
        If an outcome never or always occurs in a cell, so that its moments are dropped.

    References
    ----------
    Kaido, H., Molinari, F. and Stoye, J. (2019). Confidence intervals for projections of partially
    identified parameters. Econometrica 87(4), 1397-1432. Appendix C.
    """

    _fitted = _GameFit

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        interaction: Any = None,
        effects: Effects = "substitutes",
        corr: float | tuple[float, float] = (-0.85, 0.85),
        cell_shares: Any = "known",
        param_bounds: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
    ) -> None:
        data = from_arrays(endog, exog, interaction, groups, weights)
        self._build("__init__", data, effects, corr, cell_shares, param_bounds, param_scale)

    @classmethod
    def from_formula(
        cls: type[_Game],
        formulas: Sequence[str],
        data: Any,
        interaction: str | Sequence[str] = "1",
        effects: Effects = "substitutes",
        corr: float | tuple[float, float] = (-0.85, 0.85),
        cell_shares: Any = "known",
        param_bounds: Any = None,
        *,
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
    ) -> _Game:
        """
        Build a two-player entry game from a formula for each player.

        Parameters
        ----------
        formulas : list of two str
            Such as ``["a ~ s + p_a", "b ~ s + p_b"]``, with 0/1 outcomes and discrete covariates. The
            parameters are ``a:Intercept``, ``a:s``, ``a:p_a``, ``a:rival``, the same for b, and ``corr``.
        data : DataFrame or dict
            One row for each market.
        interaction : str or list of two str, default "1"
            What the rival effects depend on, for both players or for each. A term ``x`` adds ``a:rival:x``.
        effects, corr, cell_shares, param_bounds, param_scale
            As in `EntryGame`.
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
        read = from_formulas(formulas, data, interaction, groups=groups, weights=weights, **options)
        model = cls.__new__(cls)
        model._build("from_formula", read, effects, corr, cell_shares, param_bounds, param_scale)
        return model

    def _build(
        self, constructor: str, data: GameData, effects: str, corr: Any, shares: Any, bounds: Any, scale: Any
    ) -> None:
        check_choice("effects", effects, Effects)
        self._data, self._effects, self._corr = data, effects, read_corr(corr)
        self._shares = read_shares(shares, list(data.covariates.columns))
        self._fixed_corr = self._corr[0] if self._corr[0] == self._corr[1] else None
        names = [*data.names, *(["corr"] if self._fixed_corr is None else [])]
        self._markets = markets = Markets(
            data.entry, [d.matrix for d in data.designs], data.players, data.sampling
        )
        check_discrete(data, markets.rows)
        check_limit("numbers in one array", (4 * len(markets.rows)) ** 2, "Use fewer or coarser covariates.")
        options = {
            "corr": self._corr,
            "cell_shares": self._shares,
            "param_bounds": own_copy(bounds),
            "param_scale": own_copy(scale),
        }
        super().__init__(
            names,
            data.sampling,
            Recipe(constructor, {**data.arguments, "effects": effects, **options}),
            coordinates=markets.coordinates(self._fixed_corr is None, resolve_scale(scale, names)),
            param_bounds=self._box(bounds, names),
            endog=pd.DataFrame(data.entry, columns=data.players),
        )
        self._remember(data.arguments.get("formulas"), data.read)
        self._count_constant(all(design.has_constant for design in data.designs[::2]))
        self._cells = self._cell_labels()
        known = shares_of_cells(self._shares, data, markets, self._cells)
        self._moments = GameMoments.of(markets.cell, markets.outcome, data.sampling, effects, known)
        if not self._moments.layout.n_moments:
            raise InputError(
                f"In each of the {counted(len(self._cells), 'cell')}, all markets have the same outcome, "
                "which leaves no moment. Use fewer or coarser covariates."
            )
        if self._moments.n_dropped:
            warn(self._dropped(), DataWarning)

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
        theta, d = resolve_params(params, self._context), len(self.param_names)
        allowed = signed_space(ParameterSpace.of(d), self._payoffs(self._markets.rows), SIGNS[self._effects])
        corr = self._context.coordinates.to_params(theta)[-1] if self._fixed_corr is None else 0.0
        if not (allowed.contains(theta) and abs(corr) < 1):
            raise InputError(
                f'params must give the rival effects the sign of effects="{self._effects}" in every cell, '
                "and any corr a value between -1 and 1."
            )
        found = self._forecast(exog, self._outcome_names())
        return found.spread(
            np.array([[c.smallest.value(theta), c.largest.value(theta)] for c in found.chances])
        )

    def _box(self, param_bounds: Any, names: list[str]) -> Array:
        """Join the user's bounds and the range of the correlation, which is theirs too."""
        lower, upper = resolve_bounds(param_bounds, names)
        if self._fixed_corr is None:
            low, high = max(lower[-1], self._corr[0]), min(upper[-1], self._corr[1])
            if low > high:
                raise InputError(
                    f"param_bounds puts corr in ({lower[-1]:g}, {upper[-1]:g}), outside corr={self._corr}. "
                    "Give its range with corr= alone."
                )
            lower[-1], upper[-1] = self._corr = low, high
        return np.column_stack([lower, upper])

    def _payoffs(self, rows: Array) -> Payoffs:
        return self._markets.payoffs(rows, self._context.coordinates, self._fixed_corr)

    def _problem(self, bootstrap: Bootstrap) -> MomentProblem:
        payoffs, sign = self._payoffs(self._markets.rows), SIGNS[self._effects]
        space = signed_space(self._space(), payoffs, sign)
        if (space.lower > space.upper).any():
            raise InputError(
                f'param_bounds contradict effects="{self._effects}", under which no rival effect is '
                f"{'positive' if sign < 0 else 'negative'}. Change one of the two."
            )
        starts = self._moments.starts(payoffs, sign, space)
        events = 4 * self._markets.cell + self._markets.outcome
        return self._moments.problem(payoffs, space, self._sampling, bootstrap, starts, events)

    def _describe(self) -> Description:
        low, high = self._corr
        shares = {
            "known": "The sample's cell shares are treated as known.",
            "estimated": "Cell shares are estimated.",
        }
        notes = [
            *self._data.notes,
            "The shocks' correlation is "
            f"{f'fixed at {low:g}' if low == high else f'in [{low:g}, {high:g}]'}.",
            shares[self._shares] if isinstance(self._shares, str) else "Cell shares are known, as given.",
        ]
        if self._moments.n_dropped:
            notes.append(self._dropped())
        counts = np.bincount(4 * self._markets.cell + self._markets.outcome)
        if n_thin := int(np.sum(counts[4 * self._moments.cell + self._moments.outcome] < _FEW_MARKETS)):
            notes.append(
                f"An outcome seen fewer than {_FEW_MARKETS} times in its cell is behind {n_thin} of the "
                "moments. Such frequencies are far from normal: consider coarser cells."
            )
        return Description(
            title="Entry Game",
            assumption=f"pure Nash equilibrium, {self._effects}, normal shocks",
            moments=f"{count_moments(self._moments.layout)} on {counted(len(self._cells), 'cell')}",
            outcome=", ".join(self._data.players),
            n_dropped=self._data.n_dropped,
            notes=tuple(notes),
        )

    def _moment_names(self) -> list[str]:
        moments, outcomes = self._moments, self._canonical_outcomes()
        kinds = np.where(moments.sign > 0, " upper", " lower")
        kinds[moments.layout.n_inequalities :] = ""
        return [
            f"P({outcomes[outcome]}){kind} | {self._cells[cell]}"
            for cell, outcome, kind in zip(moments.cell, moments.outcome, kinds, strict=True)
        ]

    def _outcome_names(self) -> list[str]:
        return _outcomes(*self._data.players)

    def _canonical_outcomes(self) -> list[str]:
        """Name outcome ``2 y_1 + y_2`` in position order, with the players as the moments order them."""
        return _outcomes(*(self._data.players[k] for k in reversed(self._markets.players)))

    def _forecast(self, data: Any, outcomes: list[str]) -> Forecast:
        names = self._canonical_outcomes()
        wanted = {name: names.index(name) for name in outcomes}
        return forecast(data, self._data, self._markets.rows, self._payoffs, self._effects, wanted)

    def _cell_labels(self) -> list[str]:
        """Give each cell's covariates, or its term's columns where the formula has binned a covariate."""
        markets, covariates = self._markets, self._data.covariates
        examples = covariates.iloc[markets.examples]
        is_constant = (examples.iloc[markets.cell].to_numpy() == covariates.to_numpy()).all(axis=0)
        columns = dict(examples.loc[:, is_constant].items())
        for design in self._data.designs:
            for term, part in design.terms.items():
                if not is_constant[covariates.columns.isin(design.term_variables[term])].all():
                    columns |= dict(
                        zip(design.names[part], design.matrix[markets.examples, part].T, strict=True)
                    )
        cells = [
            [f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for v in values]
            for k, values in columns.items()
        ]
        return [", ".join(cell) for cell in zip(*cells, strict=True)] or ["all markets"]

    def _dropped(self) -> str:
        outcomes = self._canonical_outcomes()
        cases = [f"P({outcomes[y]}) | {self._cells[cell]}" for cell, y in np.argwhere(self._moments.dropped)]
        return (
            f"{counted(self._moments.n_dropped, 'moment')} dropped, because the outcome never or always "
            f"occurs in its cell: {listed(cases, 3)}. The intervals do not use what those cells say about "
            "them."
        )


def _outcomes(first: str, second: str) -> list[str]:
    return ["neither", f"{first} only", f"{second} only", "both", "multiple equilibria"]
