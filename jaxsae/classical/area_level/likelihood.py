"""The Fay-Herriot model's algebra, in time linear in the areas. Leading axes are a batch."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...inputs.doubts import doubt_input
from ...inputs.survey import Areas
from ..search import best_variance, falling_root

METHODS = ("reml", "ml", "fh", "pr", "adjusted")


def doubt_zero_variance(areas: Areas, remedy: str = "") -> None:
    why = (
        "The variance of the area effects is estimated as 0, so no area effect is predicted. Areas "
        f"do differ, so the sd is too small, above all where there is no sample. {remedy}"
    )
    doubt_input(areas, True, "no area variance", why.strip())


class Regression(NamedTuple):
    weights: Floats
    beta: Floats
    covariance: Floats
    residuals: Floats


@dataclass(frozen=True)
class FayHerriotModel:
    """y = x beta + v + e, with Var(v) = sigma2_v and Var(e) = psi.

    Areas with ``used`` 0 are left out.
    """

    x: Floats
    y: Floats
    psi: Floats
    used: Floats

    def regress(self, weights: Floats) -> Regression:
        scaled = self.x.T * weights[..., None, :]
        covariance = np.linalg.inv(scaled @ self.x)
        beta = (covariance @ (scaled @ self.y[..., None]))[..., 0]
        return Regression(weights, beta, covariance, self.y - beta @ self.x.T)

    def at(self, sigma2: Floats) -> Regression:
        return self.regress(self.used / (sigma2[..., None] + self.psi))

    def leverage(self, fit: Regression) -> Floats:
        return np.sum((self.x @ fit.covariance) * self.x, axis=-1)

    def log_likelihood(self, sigma2: Floats, restricted: bool = False) -> Floats:
        fit = self.at(sigma2)
        terms = (
            self.used * np.log(2 * np.pi * (sigma2[..., None] + self.psi))
            + fit.weights * fit.residuals**2
        )
        return (restricted * np.linalg.slogdet(fit.covariance)[1] - terms.sum(axis=-1)) / 2

    def _score(self, sigma2: Floats, restricted: bool) -> Floats:
        fit = self.at(sigma2)
        spread = fit.residuals**2 + (self.leverage(fit) if restricted else 0)
        return np.sum(fit.weights**2 * spread - fit.weights, axis=-1) / np.sum(
            fit.weights**2, axis=-1
        )

    def estimate(self, method: str) -> Floats:
        """Return the estimate of sigma2_v, which is never negative."""
        plain = self.regress(self.used)
        freedom = self.used.sum(axis=-1) - self.x.shape[1]
        squares = np.sum(self.used * plain.residuals**2, axis=-1)
        if method == "pr":
            expected = np.sum(self.used * self.psi * (1 - self.leverage(plain)), axis=-1)
            return np.maximum((squares - expected) / freedom, 0)
        least = np.full_like(squares, self.psi.min() / 10)
        most = np.maximum(4 * squares / freedom, 100 * least)
        if method == "fh":

            def excess(sigma2: Floats) -> Floats:
                fit = self.at(sigma2)
                return 1 - freedom / np.maximum(
                    np.sum(fit.weights * fit.residuals**2, axis=-1), 1e-300
                )

            return falling_root(excess, 0 * most, most)
        if method == "adjusted":
            return self._adjusted(least, most)
        restricted = method == "reml"
        return best_variance(
            lambda sigma2: self.log_likelihood(sigma2, restricted),
            lambda sigma2: self._score(sigma2, restricted),
            least,
            most,
        )

    def _adjusted(self, least: Floats, most: Floats) -> Floats:
        """Li and Lahiri (2010) maximise sigma2_v times the restricted likelihood."""
        if self.used.sum(axis=-1).min() - self.x.shape[1] <= 2:
            raise InputError(
                "The adjusted likelihood has no peak unless the areas with data outnumber the "
                "coefficients by three. Use fewer covariates."
            )

        def height(sigma2: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                return self.log_likelihood(sigma2, True) + np.log(sigma2)

        def slope(sigma2: Floats) -> Floats:  # times sigma2_v, to stay finite at zero
            squares = np.sum(self.at(sigma2).weights ** 2, axis=-1)
            return sigma2 * self._score(sigma2, True) + 2 / squares

        return best_variance(height, slope, least, most)

    def accuracy(self, fit: Regression, method: str) -> tuple[float, float]:
        """The variance and the bias of that estimate, to second order.

        The adjusted estimate's bias is left in, since taking it out would bring back the MSE that
        is too small.
        """
        w = fit.weights
        count = self.used.sum()
        if method == "fh":
            return 2 * count / w.sum() ** 2, 2 * (count * (w @ w) - w.sum() ** 2) / w.sum() ** 3
        if method == "pr":
            return 2 * np.sum(w[w > 0] ** -2.0) / count**2, 0.0
        bias = -(w**2 @ self.leverage(fit)) / (w @ w) if method == "ml" else 0.0
        return float(2 / (w @ w)), float(bias)

    def without(self, areas: np.ndarray) -> "FayHerriotModel":
        """Return a batch that leaves out each of these areas in turn."""
        used = np.tile(self.used, (len(areas), 1))
        used[np.arange(len(areas)), areas] = 0
        return replace(self, used=used)

    def sigma2_slopes(self, sigma2: float, method: str) -> Floats:
        """The derivative of the estimate of sigma2_v in each y."""
        fit = self.regress(self.used) if method == "pr" else self.at(np.array(sigma2))
        pull = fit.weights * fit.residuals
        if sigma2 == 0:
            return 0 * pull
        if method == "pr":
            return 2 * pull / (self.used.sum() - self.x.shape[1])
        if method == "fh":
            return 2 * pull / (pull @ pull)
        again = fit.weights * (pull - self.x @ (fit.covariance @ (self.x.T @ (fit.weights * pull))))
        curvature = fit.weights @ fit.weights
        if method == "adjusted":
            curvature -= 2 / sigma2**2
        if method != "ml":
            square = fit.covariance @ (self.x.T * fit.weights**2) @ self.x
            curvature += np.trace(square @ square) - 2 * fit.weights**3 @ self.leverage(fit)
        return 2 * again / (2 * pull @ again - curvature)
