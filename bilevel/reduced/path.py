"""Follow one hour's central path, and differentiate its prices.

Both smoothing equations say s ∘ y = μe inside the cones, with μ = ε². In terms of a slack
σ = f(x) and its multiplier z, that is σz = μ for a half-line and σz = μ/2 for a cone. The slack
is a variable of its own, because f(x) cancels to noise at small μ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bilevel.reduced.kkt import Kkt
from bilevel.reduced.lagrangian import Lagrangian

FEASIBLE = 1e-10
STALLED = 1e-8
CENTRED = 1e-5
TO_BOUNDARY = 0.995
DIVERGED = 1e6  # multipliers that grow this much mean that the market cannot take the draw
REOPENING = 1e-4  # the μ to start again from, for each p.u. of a move that lies beyond a cliff
WARM_STEPS, COLD_STEPS = 30, 150

Guess = Callable[[], np.ndarray]  # gives another solver's v


@dataclass(frozen=True, eq=False)
class Point:
    """The market's solution at a draw u, with derivatives in u. Money is in dollars."""

    u: np.ndarray
    mu: float
    v: np.ndarray
    slack: np.ndarray
    tangent: np.ndarray  # ∂v/∂u
    metric: np.ndarray  # to first order, a step d with dᵀ·metric·d < 1 keeps the binding set
    clearance: float  # to first order, how far u is from the nearest change of the binding set
    price: np.ndarray
    slope: np.ndarray  # ∂π/∂u
    bend: np.ndarray  # ∂²π/∂u², times u

    @property
    def profit(self) -> float:
        return float(-self.price @ self.u)

    @property
    def gradient(self) -> np.ndarray:
        return -self.price - self.slope @ self.u

    @property
    def hessian(self) -> np.ndarray:
        return -2 * self.slope - self.bend

    @property
    def rates(self) -> np.ndarray:
        """By limit and port: to first order, it binds or lets go at a step d with rates·d = 1."""
        first_pair = len(self.v) - len(self.slack)
        z = self.v[first_pair:, None]
        # The larger member of each pair is the one that can reach zero.
        return np.where(self.slack[:, None] > z, 1, -1) * self.tangent[first_pair:] / z


class CentralPath:
    """One period's market. Markets of one pattern may share their spare `factors`."""

    def __init__(self, lagrangian: Lagrangian, factors: list[Kkt] | None = None) -> None:
        self.lagrangian, self._factors = lagrangian, [] if factors is None else factors
        self.steps = 0  # of Newton's method so far, as a measure of effort

    def solve(
        self, rows: np.ndarray, u: np.ndarray, mu: float, near: Point | Guess | None = None
    ) -> Point | None:
        """The market's point with u drawn at the equalities `rows`, or None if it has none."""
        try:
            kkt = self._factors.pop()
        except IndexError:  # each thread needs its own
            kkt = Kkt(self.lagrangian)
        rows, found = rows + self.lagrangian.first_price, None
        with np.errstate(all="ignore"):  # an infeasible market diverges, to None
            for v, slack, most in self._starts(kkt, u, mu, near):
                if self._newton(kkt, v, slack, rows, u, mu, most):
                    found = self._differentiate(kkt, v, slack, rows, u, mu)
                    break
        kkt.release()
        self._factors.append(kkt)
        return found

    def bending(self, point: Point, directions: np.ndarray) -> np.ndarray:
        """By limit: the second-order term of its use, as a share of its slack, by differences."""
        L, count = self.lagrangian, directions.shape[1]
        scratch, free = L.matrix(), point.slack > point.v[L.first_pair :]

        def beyond_first_order(step: np.ndarray) -> np.ndarray:
            used = (
                1
                + L.evaluate(point.v + point.tangent @ step, scratch)[L.first_pair :] / point.slack
            )
            return free * (used - point.rates @ step)

        alone = [beyond_first_order(each) for each in directions.T]
        found = np.einsum("ij,ik->kij", np.eye(count), alone)
        for i, j in combinations(range(count), 2):
            both = beyond_first_order(directions[:, i] + directions[:, j])
            found[:, i, j] = found[:, j, i] = (both - alone[i] - alone[j]) / 2
        return found

    def _starts(
        self, kkt: Kkt, u: np.ndarray, mu: float, near: Point | Guess | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Starting points, each further from the limits, with the Newton steps that it may take."""
        L, mu = self.lagrangian, mu / self.lagrangian.unit
        if isinstance(near, Point):
            change = near.tangent @ (u - near.u)
            rates = change[L.first_pair :] / near.v[L.first_pair :]
            length = 0.9 / max(0.9, np.abs(rates).max(initial=0.0))
            v, slack = near.v + length * change, near.slack * (1 - length * rates)
            left = (1 - length) * np.abs(u - near.u).max()
            if (level := max(REOPENING * left, mu)) > near.mu / L.unit:
                v, slack = self._centred(v, slack, level)
            yield v, slack, WARM_STEPS
            if mu * L.unit == near.mu and np.abs(u - near.u).max() < 1e-3 * np.abs(u).max():
                return  # no start is better than one so close
        elif near:
            v = near()
            slack = -L.evaluate(v, kkt.matrix)[L.first_pair :]
            yield *self._centred(v, slack, mu), WARM_STEPS
        v = np.r_[L.start, np.zeros(L.size - L.first_price)]
        slack = np.maximum(-L.evaluate(v, kkt.matrix)[L.first_pair :], 0.1)
        v[L.first_pair :] = max(1.0, mu) / slack
        yield v, slack, COLD_STEPS

    def _centred(
        self, v: np.ndarray, slack: np.ndarray, mu: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each pair onto its hyperbola, keeping the difference of its members."""
        L = self.lagrangian
        product, lead = L.weights * mu, slack - v[L.first_pair :]
        larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * product)) / 2
        slack = np.where(lead > 0, larger, product / larger)
        return np.concatenate([v[: L.first_pair], product / slack]), slack

    def _newton(
        self,
        kkt: Kkt,
        v: np.ndarray,
        slack: np.ndarray,
        rows: np.ndarray,
        u: np.ndarray,
        mu: float,
        most: int,
    ) -> bool:
        """Whether Newton's method converges from v. It moves v, and leaves the last factors."""
        L, mu = self.lagrangian, mu / self.lagrangian.unit
        z, shrink, before = v[L.first_pair :], 0.1, np.inf
        full = crawling = False
        too_large = DIVERGED * z.max(initial=1.0)
        for _ in range(most):
            self.steps += 1
            residual = L.evaluate(v, kkt.matrix)
            residual[rows] += u
            residual[L.first_pair :] += slack
            products = slack * z / L.weights
            error = kkt.norm(residual)
            if not error < 1e12 or z.max(initial=0.0) > too_large:
                return False
            kkt.matrix.data[L.diagonal[L.first_pair :]] = -slack / z
            # Where power is free, the regularisation outweighs the curvature. Full steps then crawl
            # towards the solution, and only a factorisation with pivoting gets there.
            slow = full and STALLED < before / 4 < error < 1e-4
            crawling = crawling or slow
            kkt.factorise(pivoting=crawling)
            # Prices far above the typical one leave more rounding than FEASIBLE in the residual.
            only_rounding_left = before / 2 < error < STALLED
            feasible, before = error < FEASIBLE or only_rounding_left, error
            if feasible and np.abs(products / mu - 1).max(initial=0.0) < CENTRED:
                return True
            target = max(mu, shrink * products.sum() / max(1, len(z)))
            centring = target * L.weights / z - slack
            residual[L.first_pair :] += centring
            step = kkt.solve(-residual, max(FEASIBLE / 10, 1e-4 * kkt.norm(residual)))
            z_rate = step[L.first_pair :] / z
            slack_rate = centring / slack - z_rate
            primal = TO_BOUNDARY / max(TO_BOUNDARY, -slack_rate.min(initial=0.0))
            dual = TO_BOUNDARY / max(TO_BOUNDARY, -z_rate.min(initial=0.0))
            v[: L.first_price] += primal * step[: L.first_price]
            v[L.first_price :] += dual * step[L.first_price :]
            slack *= 1 + primal * slack_rate
            full = min(primal, dual) == 1 and target == mu
            shrink = max(0.05, (1 - min(primal, dual)) ** 2)
        return False

    def _differentiate(
        self, kkt: Kkt, v: np.ndarray, slack: np.ndarray, rows: np.ndarray, u: np.ndarray, mu: float
    ) -> Point:
        """A solution with its prices' first and second derivatives, which ∂v/∂u both gives."""
        L, bids = self.lagrangian, len(u)
        tangent = np.empty((L.size, bids))
        for k, row in enumerate(rows):
            right = np.zeros(L.size)
            right[row] = -1.0
            tangent[:, k] = kkt.solve(right, 1e-8)
        z = v[L.first_pair :]
        rates = tangent[L.first_pair :] / z[:, None]  # large near a change of the binding set
        clearance = 1 / np.linalg.norm(rates, axis=1).max(initial=1e-12)
        # Prices bend because limits draw near, and because the limits themselves are curved.
        bend = (rates.T * (2 * slack * z * (rates @ u))) @ rates
        if u.any():
            kkt.change.data = L.hessian_change(v, kkt.matrix, tangent @ u)
            bend += tangent.T @ (kkt.change @ tangent)
        derivatives = (L.unit * each for each in (v[rows], tangent[rows], bend))
        tangent = tangent.astype(np.float32)  # it only predicts, and a year has many
        return Point(u.copy(), mu, v, slack, tangent, rates.T @ rates, clearance, *derivatives)
