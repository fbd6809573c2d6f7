"""Bounds on the average loss from a price rise: section 4 of Chernozhukov, Newey and Santos (2023).

Each consumer has one of many demand functions, all of which satisfy Slutsky. The data show only the
distribution of budget shares at each price and income, not who is who, so many mixtures of types fit
(Hausman and Newey, 2016). The mixture's weights enter only through the restrictions. The data are simulated.
"""

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

import mominq as mq

rng = np.random.default_rng(0)
NOBS, N_TYPES = 20_000, 80
MARKETS = np.array([(price, income) for price in (-0.3, 0.0, 0.3) for income in (-0.3, 0.3)])
THRESHOLDS = np.array([0.22, 0.27, 0.33, 0.38])


def share(types, log_price, log_income):
    """A type is a level, a price coefficient and an income coefficient."""
    return types[..., 0] + types[..., 1] * log_price + types[..., 2] * log_income


def satisfies_slutsky(types):
    shares = share(types[:, None], *MARKETS.T)
    return (types[:, [1]] + shares * types[:, [2]] + shares**2 - shares <= 0).all(axis=1)


def equivalent_variation(types, steps=200):
    """The percentage of income that each type would pay to avoid a rise in log price from -0.3 to 0.3."""
    log_spending, width = np.zeros(len(types)), 0.6 / steps
    # Along an indifference curve, the elasticity of spending in the price is the budget share.
    for log_price in 0.3 - width * (np.arange(steps) + 0.5):
        log_spending -= width * share(types, log_price, log_spending)
    return 100 * (1 - np.exp(log_spending))


candidates = rng.uniform([0.15, -0.2, -0.15], [0.45, 0.3, 0.1], (4 * N_TYPES, 3))
types = candidates[satisfies_slutsky(candidates)][:N_TYPES]
true_weights = rng.dirichlet(np.full(N_TYPES, 2.0))
market, kind = rng.integers(len(MARKETS), size=NOBS), rng.choice(N_TYPES, NOBS, p=true_weights)
data = pd.DataFrame({"market": market, "share": share(types[kind], *MARKETS[market].T)})

# The parameters are the distribution function at each market and threshold, and then the weights.
n_points = len(MARKETS) * len(THRESHOLDS)


def residuals(params, data):
    below = data["share"].to_numpy()[:, None] <= THRESHOLDS
    return below - params[:n_points].reshape(len(MARKETS), -1)[data["market"].to_numpy()]


start = np.append(np.full(n_points, 0.5), np.full(N_TYPES, 1 / N_TYPES))
model = mq.ConditionalMomentModel.from_residuals(residuals, "0 + C(market)", data, start_params=start)

is_below = (share(types[:, None], *MARKETS.T)[:, :, None] <= THRESHOLDS).reshape(N_TYPES, n_points)
points, weights = np.split(np.eye(len(start)), [n_points])
sums = np.vstack([points - is_below.T @ weights, weights.sum(axis=0)])
totals = np.append(np.zeros(n_points), 1)
mixture = [LinearConstraint(sums, totals, totals), LinearConstraint(weights, lb=0)]
res = model.fit(restrictions=mixture)
loss = equivalent_variation(types)
targets = {"average loss, % of income": loss @ weights, "share who lose over 20%": (loss > 20) @ weights}
print(res.summary(target=targets, digits=3))
print(f"\nThe true values are {loss @ true_weights:.3f} and {(loss > 20) @ true_weights:.3f}.")
