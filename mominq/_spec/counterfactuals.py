"""Targets of an entry game: what would happen with some rivals removed, or with other covariates."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mominq.exceptions import InputError

from .values import Setting, brief, check_callable, format_setting, function_name, read_setting, variable_name

_MOST_VALUES = 100


@dataclass(frozen=True)
class Scenario:
    """The players that are removed, and the covariates that are set to a value or by a function."""

    without: tuple[str, ...] = ()
    at: Setting = ()

    @property
    def values(self) -> str:
        shown = ((name, function_name(v, "changed") if callable(v) else v) for name, v in self.at)
        return format_setting(tuple(shown))


@dataclass(frozen=True, repr=False)
class Counterfactual:
    """The mean chance that `player` enters, or with None the mean number of entrants, less that in `base`."""

    player: str | None
    scenario: Scenario
    base: Scenario | None = None

    @property
    def key(self) -> str | None:
        """Identify it in saved work. A user's function may change, so a target with one has no key."""
        scenarios = [(each.without, each.at) for each in (self.scenario, self.base) if each is not None]
        has_function = any(callable(value) for _, at in scenarios for _, value in at)
        return None if has_function else repr((self.player, *scenarios))

    def __repr__(self) -> str:
        parts, own = ["entrants" if self.player is None else f"P({self.player} enters)"], self.scenario
        parts += [f"without {', '.join(own.without)}"] * bool(own.without)
        if own.at or (self.base is not None and self.base.at):
            parts.append(f"at {own.values}" if own.at else "as observed")
        if self.base is not None:
            parts.append(f"vs {self.base.values or 'observed'}")
        return " ".join(parts)


def entry_probability(
    player: str, *, without: str | Iterable[str] = (), at: Any = None, base: Any = None
) -> Counterfactual | list[Counterfactual]:
    """
    Target the chance that a player of an `EntryGame` enters, on average over the sample's markets.

    The parameters may only bound it. Its bounds and intervals run over every selection of an equilibrium.

    Parameters
    ----------
    player : str
        The name of the player's outcome.
    without : str or list of str, optional
        Rivals that are removed from the game.
    at : dict, optional
        Covariates to set in every market, untransformed, such as ``{"size": 1}``. The others keep their
        values. Lists give one target for each position. A function gets the data's used rows and returns
        the new column, as in ``{"size": lambda data: data["size"] + 1}``. To label such a target, pass it
        on as ``{"larger markets": target}``.
    base : dict, optional
        Covariates to compare with, which makes the target a change. Selection may differ between the two
        games. The rivals in `without` are removed from both, unless `base` is ``{}``, which stands for the
        game as observed, with all its players.

    Returns
    -------
    Counterfactual or list of them
        For ``estimate_bounds``, ``summary``, ``plot_bounds`` and the intervals.

    Examples
    --------
    >>> res.summary(target=mq.entry_probability("a", without="b", base={}))
    """
    if not isinstance(player, str):
        raise InputError(f"player must be the name of a player's outcome, such as 'a'; got {brief(player)}.")
    return _targets(str(player), without, at, base)


def entrants(
    *, without: str | Iterable[str] = (), at: Any = None, base: Any = None
) -> Counterfactual | list[Counterfactual]:
    """
    Target the number of entrants in an `EntryGame`, on average over the sample's markets.

    With Nash play and substitutes, all equilibria have the same number, so selection does not matter.

    Parameters
    ----------
    without, at, base
        As in `entry_probability`.

    Returns
    -------
    Counterfactual or list of them
        For ``estimate_bounds``, ``summary``, ``plot_bounds`` and the intervals.
    """
    return _targets(None, without, at, base)


def _targets(player: str | None, without: Any, at: Any, base: Any) -> Counterfactual | list[Counterfactual]:
    names = [without] if isinstance(without, str) or not isinstance(without, Iterable) else list(without)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"without must name players, such as 'b' or ['b', 'c']; got {brief(without)}.")
    removed = tuple(sorted(set(map(str, names))))
    if player in removed:
        raise InputError(f"without removes {player!r} itself, which then never enters. Name only its rivals.")
    scenarios = [Scenario(removed, each) for each in _settings({} if at is None else at, "at")]
    bases: list[Scenario | None] = [None]
    if base is not None:
        bases = [Scenario(removed if each else (), each) for each in _settings(base, "base")]
    if len(scenarios) != len(bases) and min(len(scenarios), len(bases)) > 1:
        raise InputError(
            f"at has {len(scenarios)} values and base has {len(bases)}. Give one base, or one for each value."
        )
    count = max(len(scenarios), len(bases))
    found = [
        Counterfactual(player, scenarios[i % len(scenarios)], bases[i % len(bases)]) for i in range(count)
    ]
    return found if count > 1 else found[0]


def _settings(values: Any, what: str) -> list[Setting]:
    if not isinstance(values, Mapping):
        return read_setting(values, what)
    functions = {variable_name(name, what): value for name, value in values.items() if callable(value)}
    for name, function in functions.items():
        check_callable(f"{what}[{name!r}]", function, "data")
    for name, value in values.items():
        if pd.api.types.is_list_like(value) and isinstance(value, Sized) and len(value) > _MOST_VALUES:
            raise InputError(
                f"{what} gives {name!r} {len(value):,} values, each of which would be a target. To give each "
                f"market a value of its own, write a function: {{{name!r}: lambda data: data[{name!r}] + 1}}."
            )
        if isinstance(value, list | tuple) and any(map(callable, value)):
            raise InputError(f"{what} takes one function for {name!r}. Make a target for each.")
    plain = read_setting({name: value for name, value in values.items() if name not in functions}, what)
    return [(*setting, *functions.items()) for setting in plain]
