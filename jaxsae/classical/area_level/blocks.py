"""Area-level mixed models whose rows are correlated only within blocks.

y = x beta + effects + errors. A block is an area over time, or a group of areas. The work is
linear in the number of blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, bsr_array, csr_array, eye_array

from ...arrays import Floats
from ...results.errors import Errors
from ..search import best_point

Indices = NDArray[np.intp]
# The effects' covariance in a block of some width, from the parameters.
Covariance = Callable[[Floats, int], Floats]
_IMAGINARY_STEP = 1e-30  # a complex step gives a derivative with no rounding error


class Stack(NamedTuple):
    """Blocks of one width. Arrays are (block, place, ...), and hold 0 at places with no row."""

    rows: Indices  # -1 at those places
    x: Floats
    y: Floats
    seen: NDArray[np.bool_]
    noise: Floats  # the covariance of the sampling errors

    @classmethod
    def of(cls, rows: Indices, x: Floats, y: Floats, psi: Floats, correlation: Floats) -> "Stack":
        seen = (rows >= 0) & ~np.isnan(y[rows])
        sd = np.sqrt(np.where(seen, psi[rows], 0))
        noise = sd[:, :, None] * correlation * sd[:, None, :]
        return cls(rows, x[rows] * (rows >= 0)[..., None], np.where(seen, y[rows], 0), seen, noise)

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def pairs(self) -> NDArray[np.bool_]:
        return self.seen[:, :, None] & self.seen[:, None, :]

    def variance(self, effects: Floats) -> Floats:
        """That of y. A place with no data stands alone, with a variance of 1."""
        return np.where(self.pairs, effects + self.noise, np.eye(self.width))


class BlockRegression(NamedTuple):
    beta: Floats
    covariance: Floats
    deviance: float  # -2 times the ordinary log likelihood

    def log_likelihood(self, restricted: bool) -> float:
        return (restricted * np.linalg.slogdet(self.covariance)[1] - self.deviance) / 2


@dataclass(frozen=True)
class BlockModel:
    stacks: Sequence[Stack]
    covariance: Covariance
    restricted: bool

    def regress(self, theta: Floats) -> BlockRegression:
        products = np.zeros(())
        deviance = 0.0
        for stack in self.stacks:
            variance = stack.variance(self.covariance(theta, stack.width))
            columns = np.dstack([stack.x, stack.y]) * stack.seen[..., None]
            solved = np.linalg.solve(variance, columns)
            products = products + np.tensordot(columns, solved, ([0, 1], [0, 1]))
            deviance += np.linalg.slogdet(variance)[1].sum() + stack.seen.sum() * np.log(2 * np.pi)
        covariance = np.linalg.inv(products[:-1, :-1])
        beta = covariance @ products[:-1, -1]
        return BlockRegression(
            beta, covariance, deviance + products[-1, -1] - beta @ products[:-1, -1]
        )

    def best(self, theta_at: Callable[[Floats], Floats], starts: Floats, limit: Floats) -> Floats:
        """Climb from the best of some points, on a scale that ``theta_at`` takes to parameters."""

        def height(point: Floats) -> Floats:
            return np.array(self.regress(theta_at(point)).log_likelihood(self.restricted))

        return best_point(
            height, max(starts, key=lambda point: float(height(point))), -limit, limit
        )

    def without(self, rows: Indices) -> "BlockModel":
        stacks = [s._replace(seen=s.seen & ~np.isin(s.rows, rows)) for s in self.stacks]
        return replace(self, stacks=stacks)


class _Solved(NamedTuple):
    """One stack at the fitted parameters. G is the effects' covariance, and V that of y."""

    stack: Stack
    effects: Floats  # G
    slopes: list[Floats]  # of G, in each parameter
    precision: Floats  # the inverse of V
    shrink: Floats  # I - G / V
    pull: Floats  # the residuals over V


@dataclass(frozen=True)
class BlockFit:
    model: BlockModel
    theta: Floats

    @cached_property
    def regression(self) -> BlockRegression:
        return self.model.regress(self.theta)

    def _solve(self, stack: Stack) -> _Solved:
        covariance = self.model.covariance
        effects = covariance(self.theta, stack.width)
        steps = 1j * _IMAGINARY_STEP * np.eye(len(self.theta))
        slopes = [
            covariance(self.theta + step, stack.width).imag / _IMAGINARY_STEP for step in steps
        ]
        precision = np.linalg.inv(stack.variance(effects)) * stack.pairs
        pull = (precision @ (stack.y - stack.x @ self.regression.beta)[..., None])[..., 0]
        shrink = np.eye(stack.width) - effects @ precision
        return _Solved(stack, effects, slopes, precision, shrink, pull)

    @cached_property
    def _solved(self) -> list[_Solved]:
        return [self._solve(stack) for stack in self.model.stacks]

    @cached_property
    def _theta_covariance(self) -> Floats:
        """The inverse of tr(P Gi P Gj) / 2, where P is 1 / V, less beta's part under REML."""
        count = len(self.theta)
        of_beta = self.regression.covariance * self.model.restricted
        traces = np.zeros((count, count))
        moved = np.zeros((count, *of_beta.shape))
        for part in self._solved:
            turns = np.array([part.precision @ slope for slope in part.slopes])
            weighted = part.precision @ part.stack.x
            pushed = np.array([slope @ weighted for slope in part.slopes])
            traces += np.einsum("ibst,jbts->ij", turns, turns)
            traces -= 2 * np.einsum("ibsp,jbsp->ij", pushed @ of_beta, part.precision @ pushed)
            moved += of_beta @ np.einsum("bsp,ibsq->ipq", weighted, pushed)
        information = (traces + np.einsum("ipq,jqp->ij", moved, moved)) / 2
        scale = np.sqrt(np.diagonal(information))
        scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        return np.linalg.pinv(information / scale, rcond=1e-10) / scale

    @cached_property
    def mse_matrices(self) -> list[Floats]:
        """Prasad and Rao's g1 + g2 + 2 g3 for each stack, with the covariances within a block."""
        found = []
        for part in self._solved:
            design = part.shrink @ part.stack.x
            mse = part.shrink @ part.effects + design @ self.regression.covariance @ design.mT
            moves = np.array([part.shrink @ slope for slope in part.slopes])
            partners = np.tensordot(self._theta_covariance, moves, 1)
            found.append(mse + 2 * np.sum(moves @ part.precision @ partners.mT, axis=0))
        return found

    def _by_row(self, values: Sequence[Floats]) -> Floats:
        rows = np.concatenate([stack.rows.ravel() for stack in self.model.stacks])
        flat = np.concatenate([part.ravel() for part in values])
        return flat[rows >= 0][np.argsort(rows[rows >= 0])]

    def _diagonals(self, matrices: Sequence[Floats]) -> Floats:
        return self._by_row([np.linalg.diagonal(matrix) for matrix in matrices])

    @property
    def estimate(self) -> Floats:
        beta = self.regression.beta
        return self._by_row(
            [part.stack.x @ beta + part.pull @ part.effects for part in self._solved]
        )

    @property
    def mse(self) -> Floats:
        return self._diagonals(self.mse_matrices)

    @property
    def errors(self) -> Errors:
        root = np.linalg.cholesky(self.regression.covariance)
        rows = np.concatenate([stack.rows.ravel() for stack in self.model.stacks])
        shared = [part.shrink @ part.stack.x @ root for part in self._solved]
        local = [mse - own @ own.mT for mse, own in zip(self.mse_matrices, shared, strict=True)]
        places = np.argsort(rows)[np.sum(rows < 0) :]
        blocks = [bsr_array((own, np.arange(len(own)), np.arange(len(own) + 1))) for own in local]
        matrix = csr_array(block_diag(blocks))
        loadings = np.vstack([own.reshape(-1, len(root)) for own in shared])
        nothing = np.zeros(len(places))
        within = Errors.of(nothing, eye_array(len(places)), matrix[places][:, places])
        return within + Errors.of(nothing, loadings[places])

    @property
    def g1(self) -> Floats:
        """Each row's variance given the data and the parameters."""
        return self._diagonals([part.shrink @ part.effects for part in self._solved])

    @property
    def residuals(self) -> Floats:
        """Each row's standardised residual given all the others, or NaN."""
        precision = self._diagonals([part.precision for part in self._solved])
        pull = self._by_row([part.pull for part in self._solved])
        return pull / np.sqrt(np.where(precision > 0, precision, np.nan))

    @property
    def block_effects(self) -> Floats:
        """The standardised prediction of an effect that a whole block shares, if it has data."""
        pull = np.concatenate([part.pull.sum(axis=1) for part in self._solved])
        precision = np.concatenate([part.precision.sum(axis=(1, 2)) for part in self._solved])
        return pull[precision > 0] / np.sqrt(precision[precision > 0])
