"""Independent implementations, in NumPy and SciPy, that the package is checked against."""

import numpy as np
from scipy import optimize

KERNELS = {
    "bartlett": lambda x: np.maximum(1 - x, 0),
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3),
    "quadratic-spectral": lambda x: np.where(
        x == 0,
        1,
        25 / (12 * np.pi**2 * (x**2 + (x == 0))) * (np.sinc(1.2 * x) - np.cos(1.2 * np.pi * x)),
    ),
}


def normalizer(residuals, kernel="bartlett", bandwidth=1.0):
    """Ψ from the full n × n kernel matrix."""
    n = len(residuals)
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return residuals.T @ KERNELS[kernel](lags / (n * bandwidth)) @ residuals / n


def block_means(moments, size):
    return np.array([moments[t : t + size].mean(0) for t in range(len(moments) - size + 1)])


def expanding_sums(moments, weight=np.ones_like):
    n = len(moments)
    return weight(np.arange(1, n + 1) / n)[:, None] * moments.cumsum(0) / n


def owen(points):
    """The mean log ratio, by Newton's method with step halving; inf outside the hull."""
    if not inside_hull(points):
        return np.inf
    multiplier, value = np.zeros(points.shape[1]), 0.0
    for _ in range(200):
        scaled = points / (1 + points @ multiplier)[:, None]
        step = np.linalg.lstsq(scaled, np.ones(len(points)), rcond=None)[0]
        if np.abs(scaled @ step).max() < 1e-7:
            return value
        while (z := 1 + points @ (multiplier + step)).min() <= 0 or np.log(
            z
        ).mean() < value - 1e-15:
            step /= 2
        multiplier, value = multiplier + step, np.log(z).mean()
    raise AssertionError("the oracle did not converge")


def nested(points, curvature):
    """The paper's form: min over μ of the ratio at μ, plus μ' curvature μ."""
    found = optimize.minimize(
        lambda mu: min(owen(points - mu), 1e3) + mu @ curvature @ mu,
        points.mean(0),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12},
    )
    return found.fun, found.x


def primal(points, curvature=None):
    """The problem over the probabilities themselves, by SLSQP."""
    count = len(points)
    constraint = np.ones((1, count))
    if curvature is None:
        constraint, curvature = np.vstack([constraint, points.T]), np.zeros((points.shape[1],) * 2)
    target = np.eye(len(constraint))[0] * count

    def objective(ratios):
        mean = ratios @ points / count
        value = -np.log(ratios).sum() + count * mean @ curvature @ mean
        return value, -1 / ratios + 2 * points @ curvature @ mean

    found = optimize.minimize(
        objective,
        np.ones(count),
        jac=True,
        method="SLSQP",
        bounds=[(1e-9, None)] * count,
        constraints=optimize.LinearConstraint(constraint, target, target),
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    return found.fun / count


def inside_hull(points):
    """Whether strictly positive weights average the points to zero, by a linear programme."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    directions = points / np.where(lengths > 0, lengths, 1)
    found = optimize.linprog(
        np.zeros(len(points)), A_eq=directions.T, b_eq=np.zeros(points.shape[1]), bounds=(1, None)
    )
    if found.status not in (0, 2):  # the alternative system decides where this one stalls
        found = optimize.linprog(
            -directions.sum(0), A_ub=-directions, b_ub=np.zeros(len(points)), bounds=(-1, 1)
        )
        assert found.status == 0, found.message
        return -found.fun < 1e-7
    return found.status == 0


def assert_covers(row, bias=0.01):
    """A bootstrap is not exact, so it is allowed a point of bias beside three standard errors."""
    stderr = (row.level * (1 - row.level) / row.replications) ** 0.5
    assert abs(row.coverage - row.level) <= bias + 3 * stderr, row.coverage
