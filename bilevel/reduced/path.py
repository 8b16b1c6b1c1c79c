"""Follow one hour's central path, and differentiate its prices.

Both smoothing equations say s ∘ y = μe inside the cones, with μ = ε². In terms of a slack
σ = f(x) and its multiplier z, that is σz = μ for a half-line and σz = μ/2 for a cone. The slack
is a variable of its own, because f(x) cancels to noise at small μ.
"""

import threading
from dataclasses import dataclass

import numpy as np

from bilevel.reduced.kkt import Kkt
from bilevel.reduced.lagrangian import Lagrangian

FEASIBLE = 1e-10
STALLED = 1e-8
CENTRED = 1e-5
TO_BOUNDARY = 0.995
WARM_STEPS, COLD_STEPS = 30, 150


@dataclass(frozen=True, eq=False)
class Point:
    """The market's solution at a draw u, with derivatives in u. Money is in dollars."""

    u: np.ndarray
    mu: float
    v: np.ndarray
    slack: np.ndarray
    tangent: np.ndarray  # ∂v/∂u
    rates: np.ndarray  # ∂log z/∂u, large near a change of the binding set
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
    def metric(self) -> np.ndarray:
        """To first order, a step d with dᵀ·metric·d < 1 leaves the binding set as it is."""
        return self.rates.T @ self.rates

    @property
    def clearance(self) -> float:
        """To first order, how far u is from the nearest change of the binding set."""
        return 1 / np.linalg.norm(self.rates, axis=1).max(initial=1e-12)


class CentralPath:
    """One hour's market. The symbolic factorisation is made once and kept."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian = L = lagrangian
        self._pair_diagonal = L.diagonal[L.first_pair :]
        self._third = L.hessian.copy()
        at_start = L.evaluate(np.r_[L.start, np.zeros(L.size - L.first_price)])
        self._slack_at_start = -at_start[L.first_pair :]
        self._kkt, self._in_use = Kkt(L), threading.Lock()

    def solve(
        self, rows: np.ndarray, u: np.ndarray, mu: float, near: Point | np.ndarray | None = None
    ) -> Point | None:
        """Draw u at the equalities `rows`. None if the market cannot take it.

        `near` is a point of this path, or another solver's v.
        """
        rows = rows + self.lagrangian.first_price
        with self._in_use, np.errstate(all="ignore"):  # an infeasible market diverges, to None
            found = None
            if near is not None:
                start = self._predict(near, u) if isinstance(near, Point) else self._adopt(near, mu)
                found = self._newton(*start, rows, u, mu, WARM_STEPS)
            found = found or self._newton(*self._cold_start(mu), rows, u, mu, COLD_STEPS)
            return None if found is None else self._differentiate(*found, rows, u, mu)

    def _cold_start(self, mu: float) -> tuple[np.ndarray, np.ndarray]:
        L = self.lagrangian
        slack = np.maximum(self._slack_at_start, 0.1)
        z = max(1.0, mu / L.unit) / slack
        return np.concatenate([L.start, np.zeros(L.first_pair - L.first_price), z]), slack

    def _adopt(self, v: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """Move each pair onto its hyperbola, keeping the difference of its members."""
        L, product = self.lagrangian, self.lagrangian.weights * mu / self.lagrangian.unit
        lead = -L.evaluate(v)[L.first_pair :] - v[L.first_pair :]
        larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * product)) / 2
        slack = np.where(lead > 0, larger, product / larger)
        return np.concatenate([v[: L.first_pair], product / slack]), slack

    def _predict(self, near: Point, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Go along the tangent, as far as slacks and multipliers stay well above zero."""
        change = near.rates @ (u - near.u)
        length = 0.9 / max(0.9, np.abs(change).max(initial=0.0))
        return near.v + near.tangent @ (length * (u - near.u)), near.slack * (1 - length * change)

    def _newton(
        self,
        v: np.ndarray,
        slack: np.ndarray,
        rows: np.ndarray,
        u: np.ndarray,
        mu: float,
        most: int,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Primal-dual steps, in place. On success the factors are those of the solution."""
        L, kkt, mu = self.lagrangian, self._kkt, mu / self.lagrangian.unit
        z, shrink, before = v[L.first_pair :], 0.1, np.inf
        for _ in range(most):
            residual = L.evaluate(v)
            residual[rows] += u
            residual[L.first_pair :] += slack
            products = slack * z / L.weights
            error = kkt.norm(residual)
            if not error < 1e12:
                return None
            L.hessian.data[self._pair_diagonal] = -slack / z
            kkt.factorise()
            # Prices far above the typical one leave more rounding than FEASIBLE in the residual.
            feasible, before = error < FEASIBLE or before / 2 < error < STALLED, error
            if feasible and np.abs(products / mu - 1).max(initial=0.0) < CENTRED:
                return v, slack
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
            shrink = max(0.05, (1 - min(primal, dual)) ** 2)
        return None

    def _differentiate(
        self, v: np.ndarray, slack: np.ndarray, rows: np.ndarray, u: np.ndarray, mu: float
    ) -> Point:
        """π is the gradient of a stationary value, so ∂v/∂u gives its second derivative too."""
        L, bids = self.lagrangian, len(u)
        tangent = np.empty((L.size, bids))
        for k, row in enumerate(rows):
            right = np.zeros(L.size)
            right[row] = -1.0
            tangent[:, k] = self._kkt.solve(right, 1e-8)
        z = v[L.first_pair :]
        rates = tangent[L.first_pair :] / z[:, None]
        # Prices bend because limits draw near, and because the limits themselves are curved.
        bend = (rates.T * (2 * slack * z * (rates @ u))) @ rates
        if u.any():
            self._third.data = L.hessian_change(v, tangent @ u)
            bend += tangent.T @ (self._third @ tangent)
        derivatives = (L.unit * each for each in (v[rows], tangent[rows], bend))
        return Point(u.copy(), mu, v, slack, tangent, rates, *derivatives)
