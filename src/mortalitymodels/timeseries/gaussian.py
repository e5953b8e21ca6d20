"""An ARIMA with known coefficients as linear maps, which serve any number of series at once.

The d-th differences of a series y are a constant plus a stationary ARMA process. Contrasts of y
that remove polynomials of degree below d are therefore Gaussian with a known covariance, whatever
gaps y has, and one Cholesky factor gives both the likelihood and the law of the unknown values.
"""

from dataclasses import dataclass

import numpy as np

from mortalitymodels.grid import Array


def arma_polynomials(partials: Array, p: int) -> tuple[Array, Array]:
    """The AR and MA lag polynomials that have these partial autocorrelations."""
    polynomials = []
    for part in (partials[:p], partials[p:]):
        polynomial = np.ones(1)
        for partial in part:
            padded = np.append(polynomial, 0)
            polynomial = padded - partial * padded[::-1]
        polynomials.append(polynomial)
    return polynomials[0], polynomials[1]


def to_partials(polynomial: Array) -> Array:
    """The partial autocorrelations of one lag polynomial."""
    partials: list[float] = []
    while len(polynomial) > 1:
        partial = float(np.clip(-polynomial[-1], -0.999, 0.999))
        partials.insert(0, partial)
        polynomial = ((polynomial + partial * polynomial[::-1]) / (1 - partial**2))[:-1]
    return np.array(partials)


@dataclass(frozen=True, eq=False)
class Law:
    """Maps from the known values of a series. Spreads are per unit of innovation deviation.

    Attributes
    ----------
    innovations, mean
        Give the standardised one-step errors, and the expected unknown values.
    spread
        (unknown, unknown + 1): turns independent normals into errors of the unknown values. The
        last column is the effect of one standard error in the constant.
    log_determinant
        Half that of the known contrasts' covariance.
    """

    innovations: Array
    mean: Array
    spread: Array
    log_determinant: float


class Contrasts:
    """Where a series is known and where it is wanted, as combinations of its d-th differences.

    `noise` is the variance of an independent error in each known value, over the innovations'.
    """

    def __init__(self, known: Array, unknown: Array, d: int, noise: Array | None = None) -> None:
        self.has_constant = d < 2
        self.differences = np.eye(len(known))
        for k in range(1, d + 1):
            spans = (known[k:] - known[:-k])[:, None] / k
            self.differences = np.diff(self.differences, axis=0) / spans
        # The polynomial through the last d known values, carried on to the unknown ones.
        self.carried = np.zeros((len(unknown), len(known)))
        if d:
            self.carried[:, -1] = 1
        if d == 2:
            reach = (unknown - known[-1]) / (known[-1] - known[-2])
            self.carried[:, -2:] += reach[:, None] * [-1, 1]

        times = np.append(known, unknown)
        rows = np.zeros((len(times) - d, np.ptp(times) + 1))
        rows[:, known - times.min()] = on_known = np.vstack([self.differences, -self.carried])
        self.noise = 0.0 if noise is None else on_known * noise @ on_known.T
        rows[len(known) - d + np.arange(len(unknown)), unknown - times.min()] = 1
        for _ in range(d):
            rows = rows[:, ::-1].cumsum(axis=1)[:, ::-1]
        self.loadings = np.ascontiguousarray(rows)

    def law(self, partials: Array, p: int) -> Law:
        """The law under these ARMA coefficients, with the constant at its GLS estimate."""
        from scipy.linalg import solve_triangular, toeplitz

        weighted = self.loadings
        if len(partials):
            from statsmodels.tsa.arima_process import arma_acovf

            covariances = arma_acovf(*arma_polynomials(partials, p), weighted.shape[1])
            weighted = weighted @ toeplitz(covariances)
        factor = np.linalg.cholesky(weighted @ self.loadings.T + self.noise)
        n = len(self.differences)
        ones = self.loadings.sum(axis=1)
        solved = solve_triangular(
            factor[:n, :n], np.column_stack([ones[:n], self.differences]), lower=True
        )
        regressor, whitened = solved[:, 0], solved[:, 1:]
        precision = regressor @ regressor if self.has_constant else np.inf
        constant = regressor @ whitened / precision
        reach = ones[n:] - factor[n:, :n] @ regressor
        return Law(
            innovations=whitened - np.outer(regressor, constant),
            mean=self.carried + factor[n:, :n] @ whitened + np.outer(reach, constant),
            spread=np.column_stack([factor[n:, n:], reach / np.sqrt(precision)]),
            log_determinant=float(np.log(np.diag(factor)[:n]).sum()),
        )
