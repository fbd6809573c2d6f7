"""Entry games with more players and continuous covariates.

Each time runs from the data to the last number, and is the median of three rounds that also time a sweep.
Five and six players have one round. The data are those of `mq.simulate.entry_game`: each player's payoff has
market size and its own presence. Discrete games have 10,000 markets, and continuous ones 8,000.
"""

from functools import partial

import mominq as mq
import mominq.formula.api as smf

from .speed_events import timed


def job(n_players, target, continuous=False):
    data = mq.simulate.entry_game(8000 if continuous else 10_000, n_players=n_players, continuous=continuous)
    formulas = [f"{player} ~ s + p_{player}" for player in "abcdef"[:n_players]]
    return lambda: smf.entry_game(formulas, data).fit().conf_int_projection(target)


def run():
    removal, continuous = mq.entry_probability("a", without="b", base={}), partial(job, continuous=True)
    return [
        timed("three players, 13 parameters and 16 cells: every interval", job(3, None), 50),
        timed("the same, the change in entry when a rival is removed", job(3, removal)),
        timed("four players, 17 parameters and 32 cells: one interval", job(4, "a:rival")),
        timed("five players, 21 parameters and 64 cells: one interval", job(5, "a:rival"), n_rounds=1),
        timed("six players, 25 parameters and 128 cells: one interval", job(6, "a:rival"), n_rounds=1),
        timed("two players with continuous covariates: one interval", continuous(2, "a:rival"), 50),
        timed("the same, the change in entry when the rival is removed", continuous(2, removal), 50),
        timed("three players with continuous covariates: one interval", continuous(3, "a:rival"), 50),
    ]
