"""The method's formulas on raw observations, one general-purpose solve at a time."""

import numpy as np
from scipy.optimize import linprog, minimize


def linear_program(cost, A, b, n_equalities=0):
    """Return the solution and one multiplier for each row. The equalities are last."""
    m = len(b) - n_equalities
    found = linprog(cost, A[:m], b[:m], A[m:], b[m:], bounds=(None, None))
    assert found.status == 0
    return found.x, -np.append(found.ineqlin.marginals, found.eqlin.marginals)


def quadratic_program(p, mu, A, b, n_equalities=0):
    """Minimize ``p'x + mu |x|²``: SLSQP finds the binding rows, and a linear system the last digits."""
    m, d = len(b) - n_equalities, len(p)
    rows = [
        {"type": kind, "fun": lambda x, i=i: b[i] - A[i] @ x, "jac": lambda x, i=i: -A[i]}
        for kind, i in (("ineq", slice(m)), ("eq", slice(m, None)))
        if len(b[i])
    ]
    start = linear_program(p, A, b, n_equalities)[0]
    options = {"ftol": 1e-15, "maxiter": 500}
    x = minimize(
        lambda x: p @ x + mu * x @ x, start, jac=lambda x: p + 2 * mu * x, constraints=rows, options=options
    ).x
    binding = b - A @ x < 1e-6
    system = np.block([[2 * mu * np.eye(d), A[binding].T], [A[binding], np.zeros((binding.sum(),) * 2)]])
    solved = np.linalg.solve(system, np.append(-p, b[binding]))
    multipliers = np.zeros(len(b))
    multipliers[binding] = solved[d:]
    return solved[:d], multipliers


def largest_coordinates(p, ceiling, A, b, n_equalities=0):
    cut = np.vstack([p, A]), np.append(ceiling, b)
    units = np.eye(len(p))
    return np.array(
        [max(abs(e @ linear_program(s * e, *cut, n_equalities)[0]) for s in (1, -1)) for e in units]
    )


def rival_solution(p, A, b, n_equalities):
    """Solve again, with every multiplier that noise could turn negative lowered by that much."""
    n, rows, sides = len(b), A.mean(axis=0), b.mean(axis=0)
    plain, multipliers = linear_program(p, rows, sides, n_equalities)
    binding, cost = np.flatnonzero(sides - rows @ plain < 1e-9), p.copy()
    for j, edge in zip(binding, np.linalg.inv(rows[binding]).T, strict=True):
        tilt = np.sqrt(np.log(n) / n) * np.std(A @ edge, axis=0) @ np.abs(multipliers)
        if j < len(sides) - n_equalities and multipliers[j] < tilt:
            cost += tilt * rows[j]
    return linear_program(cost, rows, sides, n_equalities)[0]


def lower_bound(p, A, b, n_equalities=0, *, uniform=True, mu=None, k=None):
    """Return the estimate, its standard error and the penalty, for a p of length 1 and a noisy A."""
    n, means = len(b), (A.mean(axis=0), b.mean(axis=0), n_equalities)
    plain, plain_multipliers = linear_program(p, *means)
    s = np.std(A @ p @ plain_multipliers)
    mu, k = mu or s * np.sqrt(np.log(np.log(n)) / n), k or s * np.sqrt(np.log(n) / n)
    theta, multipliers = quadratic_program(p, mu, *means)
    far = largest_coordinates(p, p @ plain + mu, *means) if uniform else quadratic_program(p, k, *means)[0]
    sd = max(np.std((A @ theta - b) @ multipliers), np.std((A @ plain - b) @ plain_multipliers))
    if uniform:
        sd = max(sd, np.std((A @ rival_solution(p, A, b, n_equalities) - b) @ plain_multipliers))
    return p @ theta + mu * (theta @ theta - far @ far), sd / np.sqrt(n), mu
