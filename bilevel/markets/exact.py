"""Clear the exact AC market, compiled once for all conditions and every leader."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel.grid.network import Network
from bilevel.markets import ac
from bilevel.markets.horizon import Conditions, Ports
from bilevel.solvers import ipopt

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Clearing:
    """One hour's exact solution; arrays go by bus, or by branch and side."""

    point: ipopt.Point
    voltage: np.ndarray
    angle: np.ndarray
    prices: np.ndarray  # active and reactive, $ per p.u. and hour
    thermal_multipliers: np.ndarray  # of P² + Q² ≤ S², zero or more


class ExactMarket:
    def __init__(self, network: Network, tolerance: float = TOLERANCE) -> None:
        self.network = network
        model = ac.build(network, Conditions(load=0.0))  # loads enter as right-hand sides
        self.nlp = ipopt.Nlp(model)
        self.balance_rows = self.nlp.rows(model.balance.values()).reshape(-1, 2)
        self._tolerance = tolerance
        self._ipopt = ipopt.Ipopt(self.nlp, tol=tolerance, max_iter=500)
        self._careful_ipopt: ipopt.Ipopt | None = None
        self.outputs = self.nlp.columns(model.output[:, 0])
        self._voltages = self.nlp.columns(model.voltage.values())
        self._angles = self.nlp.columns(model.angle.values())
        self._fixed_angles = np.array([angle.value for angle in model.angle.values()])
        self._rated = np.array([2 * e + side for e, side in model.thermal_limit], dtype=int)
        self._thermal_rows = self.nlp.rows(model.thermal_limit.values())

    def demand(self, conditions: Conditions) -> np.ndarray:
        """The right-hand sides."""
        shift = np.zeros(len(self.nlp.g_low))
        shift[self.balance_rows] = conditions.demand(self.network)
        return shift

    def clear(
        self, conditions: Conditions, ports: Ports | None = None, draw: Any = 0.0
    ) -> Clearing:
        """Clear one market from a flat start, with a leader's draw at its ports."""
        shift = self.demand(conditions)
        if ports is not None:
            shift[self.balance_rows[ports]] += draw
        bounds = np.array([self.nlp.x_low, self.nlp.x_high])
        if conditions.available:
            bounds[:, self.outputs] = conditions.outputs(self.network).T
        point = self._ipopt.solve(shift=shift, bounds=bounds)
        if not point.outcome.has_point:
            point = self._second_opinion(shift, bounds)
        thermal = np.zeros(2 * len(self.network.branches))
        thermal[self._rated] = -point.multipliers[self._thermal_rows]
        return Clearing(
            point,
            voltage=np.where(self._voltages < 0, 1.0, point.x[self._voltages]),
            angle=np.where(self._angles < 0, self._fixed_angles, point.x[self._angles]),
            prices=point.multipliers[self.balance_rows],
            thermal_multipliers=thermal.reshape(-1, 2),
        )

    def _second_opinion(self, shift: np.ndarray, bounds: np.ndarray) -> ipopt.Point:
        """Ipopt's verdicts are local, so another strategy gets a try before an hour is lost."""
        if self._careful_ipopt is None:
            self._careful_ipopt = ipopt.Ipopt(
                self.nlp, tol=10 * self._tolerance, max_iter=1000, mu_strategy="adaptive"
            )
        return self._careful_ipopt.solve(shift=shift, bounds=bounds)
