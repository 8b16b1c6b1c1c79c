"""The exact AC market's Lagrangian, so that the path follower can differentiate real prices."""

import copy
import threading
from typing import Any

import casadi
import numpy as np

from bilevel.clearing.exact import Clearing, ExactMarket
from bilevel.markets.horizon import Conditions
from bilevel.reduced.lagrangian import Lagrangian


class _Buffered(threading.local):
    """A CasADi function on a thread's own buffers, which saves its slow conversions."""

    def __init__(self, function: casadi.Function) -> None:
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(k) or 1) for k in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(self._inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._outputs):
            self._buffer.set_res(k, array.data)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        for array, values in zip(self._inputs, inputs):
            array[: len(values)] = values
        self._run()
        return self._outputs


class ExactLagrangian(Lagrangian):
    """The Lagrangian of the model that Ipopt solves, with bounds counted as constraints.

    The `varying` units count their output as a share of their range, so that the share keeps an
    interior when availability leaves the range none.
    """

    def __init__(self, market: ExactMarket, unit: float, varying: list[int]) -> None:
        nlp, self._market, self._varying = market.nlp, market, varying
        self._shares = shares = market.outputs[varying]
        ranges, cost, g = casadi.SX.sym("range", len(varying), 2), nlp.f, nlp.g
        x_low, x_high, start = nlp.x_low.copy(), nlp.x_high.copy(), nlp.start.copy()
        if varying:
            share = nlp.x[shares, 0]
            cost, g = casadi.substitute([cost, g], [share], [ranges[:, 0] + ranges[:, 1] * share])
            x_low[shares], x_high[shares], start[shares] = 0.0, 1.0, 0.5
        body = casadi.vertcat(g, nlp.x)
        low, high = np.r_[nlp.g_low, x_low], np.r_[nlp.g_high, x_high]
        self._equal = equal = np.flatnonzero(low == high)
        self._above = above = np.flatnonzero((low > -np.inf) & (low < high))
        self._below = below = np.flatnonzero((high < np.inf) & (low < high))
        e = body[equal, 0] - low[equal]
        f = casadi.vertcat(body[above, 0] - low[above], high[below] - body[below, 0])
        pi, z = casadi.SX.sym("pi", len(equal)), casadi.SX.sym("z", len(above) + len(below))
        v = casadi.vertcat(nlp.x, pi, z)
        hessian, gradient = casadi.hessian(cost / unit - pi.T @ e - z.T @ f, v)
        rows, columns = map(np.array, hessian.sparsity().get_triplet())
        super().__init__((rows, columns), start, len(equal), np.ones(z.numel()), unit)
        self.balance_rows = np.searchsorted(equal, market.balance_rows)
        self._offset = np.zeros(self.size)  # of the gradient

        self._ranges = np.zeros((2, len(varying)))
        inputs, outputs = [v, casadi.vec(ranges)], [casadi.densify(gradient), hessian]
        self._call = _Buffered(casadi.Function("lagrangian", inputs, outputs))
        self._cost = _Buffered(casadi.Function("cost", inputs, [casadi.densify(cost)]))

    def under(self, conditions: Conditions) -> "ExactLagrangian":
        twin = copy.copy(self)
        shift = np.r_[self._market.shift(conditions), np.zeros(self.first_price)]
        sides = shift[self._equal], shift[self._above], -shift[self._below]
        twin._offset = np.concatenate([np.zeros(self.first_price), *sides])
        least, most = conditions.outputs(self._market.network)[self._varying].clip(-1e3, 1e3).T
        twin._ranges = np.array([least, most - least])
        return twin

    def cost(self, v: np.ndarray) -> float:
        return float(self._cost(v, self._ranges.ravel())[0][0])

    def evaluate(self, v: np.ndarray, hessian: Any) -> np.ndarray:
        gradient, hessian.data[self.slots] = self._call(v, self._ranges.ravel())
        return gradient + self._offset

    def hessian_change(self, v: np.ndarray, hessian: Any, direction: np.ndarray) -> np.ndarray:
        # The Hessian is linear in the multipliers, so only x limits the difference's length.
        length = 1e-7 / max(1e-3, np.abs(direction[: self.first_price]).max())
        _, entries = self._call(v + length * direction, self._ranges.ravel())
        change = np.zeros(hessian.nnz)
        change[self.slots] = (entries - hessian.data[self.slots]) / length
        return change

    def active_prices(self, v: np.ndarray) -> np.ndarray:
        """By bus, in dollars."""
        return self.unit * v[self.first_price + self.balance_rows[:, 0]]

    def adopt(self, clearing: Clearing) -> np.ndarray:
        """Ipopt's solution as a v."""
        point = clearing.point
        x, on_bounds, (least, width) = point.x.copy(), point.bound_multipliers.copy(), self._ranges
        x[self._shares] = np.where(width > 0, (x[self._shares] - least) / width.clip(1e-12), 0.5)
        on_bounds[self._shares] *= width
        duals = np.r_[point.multipliers, on_bounds] / self.unit
        z = np.r_[duals[self._above], -duals[self._below]].clip(0)
        return np.r_[x, duals[self._equal], z]
