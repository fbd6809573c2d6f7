"""The minimum-resampling test done plainly: SLSQP for the statistic, and again for each draw."""

import numpy as np
from scipy.optimize import minimize


class PlainTest:
    """Of the package it uses only the studentized moments, their Jacobian, the draws and the space."""

    def __init__(self, results, index, alpha=0.05):
        self.problem = problem = results._store.fitted.problem
        self.alpha, self.index = alpha, index
        self.start = results._store.fitted.fit.theta
        self.kappa = np.sqrt(np.log(problem.size.n_clusters))
        self.is_equality = np.arange(problem.layout.n_moments) >= problem.layout.n_inequalities
        self.free = np.arange(problem.n_params) != index
        # SLSQP starts from an identity Hessian, which suits steps of one standard error.
        self.unit = 1 / problem.size.root_n

    def __call__(self, value):
        """Return the statistic and the critical value for ``theta[index] = value``."""
        statistic, theta = self._minimize(np.where(self.free, self.start, value), 0.0, 1.0)
        draws = self.problem.process(theta)
        is_selected = self.is_equality | (self.problem.studentized(theta) >= -self.kappa)
        discarded = (self._excess(draws) ** 2)[:, is_selected].sum(axis=1)
        penalized = [self._minimize(theta, draw, self.kappa)[0] for draw in draws]
        return statistic, np.quantile(np.minimum(discarded, penalized), 1 - self.alpha, method="inverted_cdf")

    def _excess(self, values):
        return np.where(self.is_equality, values, np.maximum(values, 0))

    def _minimize(self, start, draw, kappa):
        problem, space = self.problem, self.problem.space
        axes = self.unit * np.eye(len(start))[:, self.free]

        def objective(u):
            theta = start + axes @ u
            excess = self._excess(draw + problem.studentized(theta) / kappa)
            return excess @ excess, 2 * problem.size.root_n / kappa * excess @ problem.gradient(theta) @ axes

        G, g = space.constraints.G, space.constraints.g
        rows = {"type": "ineq", "fun": lambda u: g - G @ (start + axes @ u), "jac": lambda u: -G @ axes}
        found = minimize(
            objective,
            np.zeros(axes.shape[1]),
            jac=True,
            method="SLSQP",
            bounds=(np.column_stack([space.lower - start, space.upper - start]) / self.unit)[self.free],
            constraints=[rows] if len(g) else [],
        )
        return found.fun, start + axes @ found.x
