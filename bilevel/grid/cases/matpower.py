"""Turn MATPOWER's tables into a network's parts, by MATPOWER's rules, or say why not."""

import math
import re
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from bilevel.grid.cases import columns
from bilevel.grid.cases.case import Case, Row
from bilevel.grid.cases.reserves import reserve_of, ten_minute_ramps
from bilevel.grid.cases.units import capability_curve, dc_line, generator
from bilevel.grid.records import Branch, Bus
from bilevel.runtime.digest import digest

_REFERENCE, _ISOLATED = 3, 4

# Fields that change the market in MATPOWER, PowerModels or pandapower, and not here.
_EXTENSIONS = {
    "user constraints or costs": "A N H Cw z0 zl zu userfcn user_constraints",
    "interface limits or soft limits": "if softlims",
    "devices other than generators": "storage ndgen switch svc tcsc ssc",
    "a DC grid": "vsc bus_dc busdc convdc branchdc",
    "branches that differ by direction": "branch_r_asym branch_x_asym branch_g_asym branch_b_asym",
    "a three-phase network": "bus3p",
}
_AT_A_BUS = re.compile(r"(\w+_)?bus(_?(i|id|num|number))?", re.I)
_POWER = re.compile(r"(?i)[pq](_?(g|d|s|ac|ref|min|max|set|nom|inj))*|(\w+_)?(mw|mvar|power)")


def parts_of(case: Case) -> dict[str, Any]:
    """The fields of a case's network."""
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

    every = dict(enumerate(_with_costs(case), 1))
    in_service = {
        number: rows
        for number, rows in every.items()
        if connected(rows[0], "GEN_BUS") and rows[0]["GEN_STATUS"] > 0
    }
    units = list(in_service.values())
    links = [
        rows
        for rows in _dc_lines(case)
        if connected(rows[0], "F_BUS", "T_BUS") and rows[0]["BR_STATUS"] > 0
    ]
    branches = [
        (number, row, conductance)
        for number, (row, conductance) in enumerate(_with_conductances(case), 1)
        if connected(row, "F_BUS", "T_BUS") and row["BR_STATUS"] != 0
    ]
    if not units:
        case.fail("gen", "no generator is in service; a market needs supply")
    supplied = {rows[0]["GEN_BUS"] for rows in units}
    supplied |= {rows[0][end] for rows in links for end in ("F_BUS", "T_BUS")}
    angles = _reference_angles(buses, [row for _, row, _ in branches], supplied)
    position = {number: k for k, number in enumerate(sorted(angles))}

    branches = [each for each in branches if each[1]["F_BUS"] in position]
    iron_loss: dict[float, float] = defaultdict(float)
    for _, row, conductance in branches:
        iron_loss[row["F_BUS"]] += conductance / 2 / max(row["TAP"] or 1.0, 1e-6) ** 2
        iron_loss[row["T_BUS"]] += conductance / 2
    lines = [
        dc_line(row, costs, base, position, len(units) + 2 * k)
        for k, (row, *costs) in enumerate(links)
    ]
    curves = [each for g, rows in enumerate(units) for each in capability_curve(rows[0], base, g)]

    return {
        "base_mva": base,
        "buses": tuple(_bus(buses[n], base, angles[n], iron_loss[n]) for n in position),
        "generators": tuple(
            generator(x, costs, base, position, case.is_pglib) for x, *costs in units
        ),
        "generator_rows": tuple(in_service),
        "standby": tuple(
            (number, digest([row.values for row in rows]))
            for number, rows in every.items()
            if number not in in_service
        ),
        "branches": tuple(_branch(row, base, position) for _, row, _ in branches),
        "branch_origins": tuple(number for number, _, _ in branches),
        "terminals": tuple(end for ends, _ in lines for end in ends),
        "couplings": (*curves, *(loss for _, loss in lines)),
        "bus_names": case.names("bus_name", [int(number) for number in buses]),
        "generator_names": case.names("gen_name", list(every)),
        "generator_labels": case.names("gen_label", list(every)),
        "ten_minute_ramps": ten_minute_ramps(case),
        "reserve": reserve_of(case),
    }


def _refuse_extensions(case: Case) -> None:
    for name, value in case.fields.items():
        for what, names in _EXTENSIONS.items():
            if str(name).split(".")[0] in names.split() and _holds_something(value):
                case.fail(name, f"{name} holds {what}, which the markets here lack; remove it")
    for name, words in case.headings.items():
        puts_power = any(map(_AT_A_BUS.fullmatch, words)) and any(map(_POWER.fullmatch, words))
        if puts_power and name not in columns.TABLES and _holds_something(case.fields[name]):
            mend = "write its rows as rows of gen and gencost, or remove it"
            case.fail(name, f"{name} puts power at buses, and no market here reads it; {mend}")


def _holds_something(value: Any) -> bool:
    try:
        numbers = value.data if sparse.issparse(value) else np.asarray(value, dtype=complex)
    except (TypeError, ValueError):  # text, cells, or code that was not followed
        return True
    return value is not None and bool(np.any(numbers))


def _with_conductances(case: Case) -> list[tuple[Row, float]]:
    """Each branch, with the shunt conductance that pandapower keeps in a field of its own."""
    rows = case.rows("branch", columns.BRANCH, columns.ANGLES)
    given = case.matrix("branch_g").ravel() if "branch_g" in case.fields else np.zeros(0)
    if given.size not in (0, len(rows)) or not np.all(np.abs(given) < 1e15):
        case.fail("branch_g", f"branch_g needs one finite value for each of {len(rows)} branches")
    return list(zip(rows, given.tolist() or [0.0] * len(rows)))


def _dc_lines(case: Case) -> list[list[Row]]:
    """Each DC line's row and, if the case has them, its cost."""
    rows = case.rows("dcline", columns.DC_LINE) if "dcline" in case.fields else []
    costs = case.rows("dclinecost", columns.GENCOST) if rows and "dclinecost" in case.fields else []
    if len(costs) not in (0, len(rows)):
        case.fail("dclinecost", f"dclinecost needs one row for each of {len(rows)} DC lines")
    return [[row, *costs[k : k + 1]] for k, row in enumerate(rows)]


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
    joined = DisjointSet(number for number, row in buses.items() if row["BUS_TYPE"] != _ISOLATED)
    for row in branches:
        joined.merge(row["F_BUS"], row["T_BUS"])
    angles: dict[float, float | None] = {}
    for island in sorted(map(sorted, joined.subsets())):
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


def _bus(row: Row, base: float, angle: float | None, iron_loss: float) -> Bus:
    v_min, v_max = row.range("VMIN", "VMAX")
    if v_max <= 0:
        row.fail(f"VMAX is {v_max:g}; give the highest voltage in p.u., such as 1.1")
    pd, qd, gs, bs = (row[column] / base for column in ("PD", "QD", "GS", "BS"))
    return Bus(int(row["BUS_I"]), pd, qd, gs + iron_loss, bs, max(v_min, 0.0), v_max, angle)


def _branch(row: Row, base: float, position: dict[float, int]) -> Branch:
    r, x, rating = row["BR_R"], row["BR_X"], row.limit("RATE_A")
    if row["F_BUS"] == row["T_BUS"]:
        row.fail("the branch starts and ends at one bus; mend an end, or remove it")
    if math.hypot(r, x) < 1e-12:  # the markets take it for a closed switch
        r, x = 0.0, 1e-12
    if rating < 0 or not (row["TAP"] == 0 or row["TAP"] > 1e-6):
        row.fail("RATE_A and TAP must be above zero, or 0 for no limit and no transformer")
    low, high = row.range("ANGMIN", "ANGMAX")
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
