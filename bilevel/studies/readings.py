"""Clear a sweep's schedules again with other settings of Ipopt, to see what a price owes to it."""

import json
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bilevel.clearing.day import Day
from bilevel.grid.network import Network
from bilevel.markets.horizon import Horizon, Ports
from bilevel.readers.series.draws import DRAWN
from bilevel.solvers.status import Unsolved
from bilevel.studies import reference
from bilevel.sweeps.solving import solve_all
from bilevel.sweeps.store import Case, Record, Store, origin_of

# Fitted: the least round value at which all of Table VII's bids get the price before their cliff.
LOOSER = {"bound_relax_factor": 2e-6}
# The scorecard's further clearings, fitted to Table IV: a cause, its rows, and Ipopt's options.
FITTED = [
    ("barrier", "case == '24_ieee_rts'", {"mu_target": 5e-9, "bound_relax_factor": 0.0}),
    (
        "barrier",
        "case == '30_ieee' and not reactive",
        {"mu_target": 6e-6, "bound_relax_factor": 0.0},
    ),
    ("cliff", "case == '24_ieee_rts' and reactive and bus == 24", {"bound_relax_factor": 4e-6}),
]
SHORT = 0.01  # of the computed profit; a schedule that is paid nearer to it is over no cliff
Days = dict[str, tuple[Network, Horizon]]  # by the name of the network
_NEEDED = ["inputs", "actual_profit", "actual_expenses"]


@dataclass(frozen=True, eq=False)
class Reading(Case):
    """The schedule of a sweep's row, cleared with these settings."""

    network: Network
    horizon: Horizon
    of: Record
    ipopt: dict[str, float]

    @cached_property
    def inputs(self) -> Record:
        return {"schedule_of": self.of["inputs"], "ipopt": self.ipopt}

    def solve(self) -> Record:
        start, i = time.perf_counter(), self.network.position(self.of["bus"])
        result = json.loads(Store(reference.CASES).path(self.of["key"]).read_bytes())["result"]
        drawn = {name: x for name, x in DRAWN.items() if name in result["schedule"]}
        ports = Ports(np.full(len(drawn), i), np.array([kind for kind, _ in drawn.values()]))
        u = np.transpose(
            [np.multiply(result["schedule"][x], sign) for x, (_, sign) in drawn.items()]
        )
        u /= self.network.base_mva
        day = Day(self.network, self.horizon.drawing(ports, u), **self.ipopt)
        try:
            profit = day.horizon.revenue(day.prices(ports, day.idle), u) - result["own_cost"]
        except Unsolved as failure:
            return {"status": failure.status.value, "message": str(failure)}
        figures = {"actual_profit": profit, "actual_expenses": day.expenses(day.idle)}
        return {
            "status": "solved",
            "message": "",
            **figures,
            "seconds": time.perf_counter() - start,
        }

    def row(self, record: Record) -> Record:
        result = dict.fromkeys(["actual_profit", "actual_expenses", "seconds"]) | record["result"]
        result["seconds_total"] = result.pop("seconds")
        site = {"case": self.network.name, "bus": self.of["bus"], "schedule_of": self.of["inputs"]}
        return site | {"ipopt": json.dumps(self.ipopt)} | result | origin_of(record)


def paid_short(rows: pd.DataFrame) -> pd.DataFrame:
    short = rows.computed_profit - rows.actual_profit > SHORT * rows.computed_profit.abs()
    return rows[short & ~rows.refine.astype(bool)]


def cleared_again(
    rows: pd.DataFrame, days: Days, ipopt: Record, jobs: int | None = None
) -> pd.DataFrame:
    """A row for each of these checked rows. One that was read has no schedule, and is read too."""
    readings = [Reading(*days[row["case"]], row, ipopt) for row in rows.to_dict("records")]
    read = [each.digest for each in readings if each.of["source"] == "stored"]
    known = {each: reference.rows().get(each, {"inputs": each}) for each in read}
    found = solve_all(readings, reference.CLEARED, jobs=jobs, known=known)
    again = pd.DataFrame(found, rows.index)
    return reference.checked(again.reindex(columns=again.columns.union(_NEEDED, sort=False)))


def with_looser_clearing(rows: pd.DataFrame, days: Days, jobs: int | None = None) -> pd.DataFrame:
    """The rows with `tolerant_profit`: what a looser clearing pays one that is paid short."""
    again = cleared_again(paid_short(rows[rows.case.isin(days)]), days, LOOSER, jobs)
    rows = rows.assign(tolerant_profit=rows.actual_profit, check=rows.check.astype(object))
    rows.loc[again.index, "tolerant_profit"] = again.actual_profit.astype(float)
    rows.loc[again.index[again.check == reference.MOVED], "check"] = reference.MOVED
    return rows
