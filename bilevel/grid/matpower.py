"""Turn MATPOWER's tables into a Network, by MATPOWER's rules, or say why not."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel.grid import columns
from bilevel.grid.case import Case, Row
from bilevel.grid.costs import read_cost
from bilevel.grid.network import Branch, Bus, Cost, Generator, Network

_REFERENCE, _ISOLATED = 3, 4

# Fields that change the market in MATPOWER, PowerModels or pandapower, and not here.
_EXTENSIONS = {
    "user constraints or costs": "A N H Cw z0 zl zu userfcn user_constraints",
    "reserves, interface limits or soft limits": "reserves if softlims",
    "devices other than generators": "storage switch svc tcsc ssc vsc bus_dc busdc convdc branchdc",
    "branch conductance or asymmetry": "branch_g branch_r_asym branch_x_asym branch_g_asym "
    "branch_b_asym",
    "a three-phase network": "bus3p",
}


def to_network(case: Case, name: str) -> Network:
    _refuse_extensions(case)
    base_mva = case.matrix("baseMVA")
    if base_mva.size != 1 or not 1e-9 < base_mva.item() < 1e12:
        case.fail("baseMVA", "baseMVA must be one number above zero")
    base = base_mva.item()

    buses = _bus_rows(case)

    def connected(row: Row, *ends: str) -> bool:
        for end in ends:
            if row[end] not in buses:
                row.fail(f"{end} is {row[end]:g}, an unknown bus; add that bus or mend the number")
        return all(buses[row[end]]["BUS_TYPE"] != _ISOLATED for end in ends)

    units = [
        rows
        for rows in _with_costs(case)
        if connected(rows[0], "GEN_BUS") and rows[0]["GEN_STATUS"] > 0
    ]
    branches = [
        row
        for row in case.rows("branch", columns.BRANCH, columns.ANGLES)
        if connected(row, "F_BUS", "T_BUS") and row["BR_STATUS"] != 0
    ]
    angles = _reference_angles(buses, branches, {rows[0]["GEN_BUS"] for rows in units})
    if not angles:
        case.fail("gen", "no generator is in service; a market needs supply")
    position = {number: k for k, number in enumerate(sorted(angles))}
    return Network(
        name,
        base,
        tuple(_bus(buses[number], base, angles[number]) for number in position),
        tuple(_generator(row, costs, base, position) for row, *costs in units),
        tuple(_branch(row, base, position) for row in branches if row["F_BUS"] in position),
    )


def _refuse_extensions(case: Case) -> None:
    if str(np.squeeze(case.fields.get("version", "2"))) not in ("1", "2", "2.0"):
        case.fail("version", "only versions '1' and '2' of the case format are read")
    for name, value in case.fields.items():
        for what, names in _EXTENSIONS.items():
            if str(name).split(".")[0] in names.split() and np.any(value):
                case.fail(name, f"{name} holds {what}, which the markets here lack; remove it")
    if "dcline" in case.fields:
        for row in case.rows("dcline", {"F_BUS": 1, "T_BUS": 2, "BR_STATUS": 3}):
            if row["BR_STATUS"] > 0:
                row.fail("an active DC line is not modelled; set its status to 0, or use loads")


def _bus_rows(case: Case) -> dict[float, Row]:
    buses: dict[float, Row] = {}
    for row in case.rows("bus", columns.BUS):
        number = row["BUS_I"]
        if number < 0 or number != int(number):
            row.fail(f"the bus number is {number:g}; use a whole number")
        if number in buses:
            row.fail(f"bus {number:.0f} appears twice; give each bus its own number")
        if row["BUS_TYPE"] not in (1, 2, _REFERENCE, _ISOLATED):
            row.fail(f"BUS_TYPE is {row['BUS_TYPE']:g}; use 1, 2, 3 or 4")
        buses[number] = row
    return buses


def _with_costs(case: Case) -> list[list[Row]]:
    """Each generator's row, its active cost and, if the case has them, its reactive cost."""
    generators = case.rows("gen", columns.GEN, columns.CAPABILITY)
    costs, count = case.rows("gencost", columns.GENCOST), len(generators)
    if len(costs) not in (count, 2 * count):
        case.fail(
            "gencost",
            f"gencost has {len(costs)} rows for {count} generators; give each one cost row, "
            "or two with reactive costs",
        )
    return [[row, *costs[k::count]] for k, row in enumerate(generators)]


def _reference_angles(
    buses: dict[float, Row], branches: list[Row], supplied: set[float]
) -> dict[float, float | None]:
    """The energised buses, each with its fixed angle or None. Every island gets a reference."""
    numbers = sorted(number for number, row in buses.items() if row["BUS_TYPE"] != _ISOLATED)
    ends = [np.searchsorted(numbers, [row[end] for row in branches]) for end in ("F_BUS", "T_BUS")]
    graph = sparse.coo_array((np.ones(len(branches)), ends), shape=(len(numbers),) * 2)
    islands: dict[int, list[float]] = {}
    for number, label in zip(numbers, connected_components(graph, directed=False)[1]):
        islands.setdefault(label, []).append(number)
    angles: dict[float, float | None] = {}
    for island in islands.values():
        if supplied.isdisjoint(island):
            for row in (buses[n] for n in island if buses[n]["PD"] or buses[n]["QD"]):
                row.fail(
                    f"bus {row['BUS_I']:.0f} has load on an island without supply; connect it "
                    "to a generator in service, or set its type to 4"
                )
            continue
        references = [n for n in island if buses[n]["BUS_TYPE"] == _REFERENCE] or island[:1]
        angles |= dict.fromkeys(island)
        for number in references:
            angles[number] = math.radians(buses[number]["VA"] - buses[references[0]]["VA"])
    return angles


def _range(row: Row, low: str, high: str, unit: float = 1.0) -> tuple[float, float]:
    least, most = row.limit(low), row.limit(high)
    if least > most or least > 1e15 or most < -1e15:
        row.fail(f"{low} is {least:g} and {high} is {most:g}, which leaves no room; mend one")
    if most - least < 1e-9:  # pandapower writes a fixed value as a range of ±1e-10
        least = most = least if least == most else round((least + most) / 2, 12)
    return least / unit, most / unit


def _bus(row: Row, base: float, angle: float | None) -> Bus:
    v_min, v_max = _range(row, "VMIN", "VMAX")
    if v_max <= 0:
        row.fail(f"VMAX is {v_max:g}; give the highest voltage in p.u., such as 1.1")
    pd, qd, gs, bs = (row[column] / base for column in ("PD", "QD", "GS", "BS"))
    return Bus(int(row["BUS_I"]), pd, qd, gs, bs, max(v_min, 0.0), v_max, angle)


def _generator(row: Row, costs: list[Row], base: float, position: dict[float, int]) -> Generator:
    p_min, p_max = _range(row, "PMIN", "PMAX", base)
    q_min, q_max = _range(row, "QMIN", "QMAX", base)
    q_per_p = None
    # A dispatchable load keeps its power factor, which its one non-zero reactive limit gives.
    if -math.inf < p_min < 0 == p_max and (q_min == 0) != (q_max == 0):
        q_per_p = (row["QMIN"] + row["QMAX"]) / row["PMIN"]
    if _capability_curve_binds(row):
        row.fail("a PQ capability curve is not modelled; set PC1 and PC2 to 0")
    p_cost = read_cost(costs[0], base)
    q_cost = read_cost(costs[1], base) if costs[1:] else Cost()
    bus = position[row["GEN_BUS"]]
    return Generator(bus, p_min, p_max, q_min, q_max, p_cost, q_cost, q_per_p)


def _capability_curve_binds(row: Row) -> bool:
    if len(row.values) < max(columns.CAPABILITY.values()) or row["PC1"] == row["PC2"]:
        return False
    for power in (row.limit("PMIN"), row.limit("PMAX")):
        share = (power - row["PC1"]) / (row["PC2"] - row["PC1"])
        low = row["QC1MIN"] + share * (row["QC2MIN"] - row["QC1MIN"])
        high = row["QC1MAX"] + share * (row["QC2MAX"] - row["QC1MAX"])
        if low > row.limit("QMIN") or high < row.limit("QMAX"):
            return True
    return False


def _branch(row: Row, base: float, position: dict[float, int]) -> Branch:
    r, x, rating = row["BR_R"], row["BR_X"], row.limit("RATE_A")
    if row["F_BUS"] == row["T_BUS"]:
        row.fail("the branch starts and ends at one bus; mend an end, or remove it")
    if math.hypot(r, x) < 1e-12:
        row.fail("the branch has no impedance; give it a small BR_X, or merge its buses")
    if rating < 0 or not (row["TAP"] == 0 or row["TAP"] > 1e-6):
        row.fail("RATE_A and TAP must be above zero, or 0 for no limit and no transformer")
    low, high = _range(row, "ANGMIN", "ANGMAX")
    if low == high == 0:
        low, high = -math.inf, math.inf
    return Branch(
        start=position[row["F_BUS"]],
        end=position[row["T_BUS"]],
        g=r / (r * r + x * x),
        b=-x / (r * r + x * x),
        half_charging=row["BR_B"] / 2,
        tap=row["TAP"] or 1.0,
        shift=math.radians(row["SHIFT"]),
        rating=rating / base if 0 < rating < 1e10 else math.inf,
        angle_min=math.radians(low) if low > -360 else -math.inf,
        angle_max=math.radians(high) if high < 360 else math.inf,
    )
