"""The published test for two parameters, by a dense grid along the null's line for every draw."""

import numpy as np


def on_a_line(problem, weights, value, box, alpha=0.05, n_points=601):
    """Return the statistic and the critical value for ``weights @ theta = value`` in a square box.

    `weights` has length 1. With no point of the line in the box, the statistic is infinite.
    """
    along = np.array([-weights[1], weights[0]])
    moves = np.abs(along) > 1e-9
    limits = np.sort((np.array([[-box], [box]]) - value * weights)[:, moves] / along[moves], axis=0)
    first, last = limits[0].max(), limits[1].min()
    if first > last or np.abs(value * weights[~moves]).max(initial=0) > box:
        return np.inf, np.nan
    is_equality = np.arange(problem.layout.n_moments) >= problem.layout.n_inequalities
    kappa = np.sqrt(np.log(problem.size.nobs))

    def squares(values):
        return (np.where(is_equality, values, np.maximum(values, 0)) ** 2).sum(axis=-1)

    def evaluate(places):
        points = value * weights + places[:, None] * along
        return points, np.array([problem.studentized(theta) for theta in points])

    places = np.linspace(first, last, n_points)
    points, t = evaluate(places)
    close = places[squares(t).argmin()] + np.linspace(-1, 1, 41) * (last - first) / (n_points - 1)
    points, t = (np.vstack(pair) for pair in zip((points, t), evaluate(close.clip(first, last)), strict=True))
    statistic = squares(t).min()
    # No draw is large enough to be lowest at a point far above the minimum.
    draws = np.inf
    for i in np.flatnonzero(np.sqrt(squares(t)) < np.sqrt(statistic) + 6 * kappa):
        process = problem.process(points[i])
        draws = np.minimum(draws, squares(process + t[i] / kappa))
        if squares(t[i]) <= statistic + 1e-9:
            draws = np.minimum(draws, squares(np.where(is_equality | (t[i] >= -kappa), process, -np.inf)))
    return statistic, np.quantile(draws, 1 - alpha, method="inverted_cdf")
