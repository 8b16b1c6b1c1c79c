"""Changes to a case's tables. Each gives a new case, from which a network is made again."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bilevel.errors import InputError, flag, positive, whole
from bilevel.grid.cases import columns
from bilevel.grid.cases.case import Case
from bilevel.grid.cases.reserves import reserve_of

_COLUMNS = {"bus": columns.BUS, "gen": columns.GEN, "branch": columns.BRANCH}
_NO_COST = [2, 0, 0, 3, 0, 0, 0]


def plain(case: Case) -> Case:
    """A copy of a case in MATPOWER's version 2, with matrices, and with each cell array as rows."""
    tables: dict[str, Any] = {x: case.matrix(x).copy() for x in columns.TABLES if x in case.fields}
    for name, width in (("gen", 21), ("branch", 13)):
        kept = tables[name][:, : len(_COLUMNS[name])] if case.version == "1" else tables[name]
        tables[name] = _widened(kept, width)
    if case.is_pglib:  # elsewhere, a unit that can only draw would be a dispatchable load
        most, least = (tables["gen"][:, columns.GEN[each] - 1] for each in ("PMAX", "PMIN"))
        most[(least < 0) & (most == 0)] = 1e-6
    for name, value in case.fields.items():
        if name not in (*tables, "version") and name[:1] != "_" and not name.startswith("reserves"):
            tables[name] = _as_rows(value)
    if reserve := reserve_of(case):
        required, cost, most = (np.array(each, ndmin=2) for each in reserve)
        tables |= {"reserves.zones": np.ones_like(cost), "reserves.req": required}
        tables |= {"reserves.cost": cost.T, "reserves.qty": most.T}
    return replace(case, fields={"version": "2"} | tables, is_pglib=False)


def _as_rows(value: Any) -> Any:
    """A cell array as rows of texts, from any kind of case. Another field stays as it is."""
    if not isinstance(value, list | tuple | np.ndarray) or np.size(np.array(value, object)) == 0:
        return value
    if isinstance(value, list) and all(isinstance(row, list) for row in value):
        return value if isinstance(value[0][0], str) else np.array(value, float)
    cells = np.asarray(value)
    if cells.dtype.kind not in "OU":
        return cells
    rows = cells.reshape(len(cells), -1)
    return [["".join(map(str, np.ravel(cell))) for cell in row] for row in rows]


def with_values(case: Case, table: str, rows: Any, values: Mapping[str, float]) -> Case:
    """The case with these columns set in some rows of a table, which count from 1."""
    case = plain(case)
    for column, value in values.items():
        case.fields[table][np.subtract(rows, 1), _COLUMNS[table][column] - 1] = value
    return case


def with_new_unit(case: Case, name: str) -> Case:
    """The case with a last row of gen that has a name, no power, no cost and no reserve."""
    tables = plain(case).fields
    count, gen, costs = len(tables["gen"]), tables["gen"], _widened(tables["gencost"], 7)
    unit = _widened(np.array([[0, 0, 0, 0, 0, 1, tables["baseMVA"].item(), 1]]), gen.shape[1])
    free = _widened(np.array([_NO_COST]), costs.shape[1])
    tables["gen"] = np.vstack([gen, unit])
    tables["gencost"] = np.insert(costs, range(count, len(costs) + 1, count), free, axis=0)
    firsts = {"gen_name": name, "gen_label": name, "genfuel": "unknown", "gentype": "UN"}
    tables = {"gen_name": [[""]] * count, "gen_label": [[""]] * count} | tables
    for each in (x for x in tables if x.startswith("gen") and x not in columns.TABLES):
        own = tables[each]
        if isinstance(own, list) and own:
            own = [[cell] for cell in own[0]] if len(own) == 1 < count else own
            tables[each] = [*own, [firsts.get(each, ""), *[""] * (len(own[0]) - 1)]]
        elif isinstance(own, np.ndarray) and own.ndim == 2 and len(own) == count:
            tables[each] = np.pad(own, [(0, 1), (0, 0)])
    for each, axis in (("reserves.zones", 1), ("reserves.cost", 0), ("reserves.qty", 0)):
        if each in tables:
            tables[each] = np.insert(tables[each], count, 0, axis)
    return replace(case, fields=tables)


def with_unit(case: Case, row: int, given: Mapping[str, Any]) -> Case:
    """The case with a row of gen changed, by the arguments of `Network.with_generator`."""
    names = {"bus": "GEN_BUS", "power": "PMAX", "minimum": "PMIN"}
    values = {column: _finite(x, given[x]) for x, column in names.items() if x in given}
    if "in_service" in given:
        values["GEN_STATUS"] = flag("in_service", given["in_service"])
    if (reactive := given.get("reactive")) is not None:
        if not (isinstance(reactive, list | tuple) and len(reactive) == 2):
            most = positive("reactive, unless it is a pair,", reactive, or_zero=True)
            reactive = -most, most
        values["QMIN"], values["QMAX"] = (_finite("reactive", each) for each in reactive)
    old = plain(case).rows("gen", columns.GEN)[row - 1]
    new = {name: old.limit(name) for name in ("PMIN", "PMAX", "QMIN", "QMAX")} | values
    if new["PMIN"] < 0 == new["PMAX"]:  # a dispatchable load, whose PG and QG MATPOWER checks
        if reactive is None and old.limit("PMIN") < 0 == old.limit("PMAX"):
            for name in ("QMIN", "QMAX"):
                new[name] *= new["PMIN"] / old["PMIN"]
        values = new | {"PG": new["PMIN"], "QG": new["QMIN"] + new["QMAX"]}
    case = with_values(case, "gen", row, values)
    if given.keys() & {"cost", "quadratic_cost"}:
        costs = case.fields["gencost"] = _widened(case.fields["gencost"], 7)
        polynomial = costs[row - 1, 0] == 2
        if not polynomial and "cost" not in given:
            raise InputError(f"gen row {row} has a piecewise cost; give cost too, to replace it")
        count = int(costs[row - 1, 3]) if polynomial else 0
        quadratic, linear, constant = np.r_[0, 0, 0, costs[row - 1, 4 : 4 + count]][-3:]
        quadratic = _finite("quadratic_cost", given.get("quadratic_cost", quadratic))
        linear = _finite("cost", given.get("cost", linear))
        costs[row - 1, 0], costs[row - 1, 3:] = 2, 0
        costs[row - 1, 3:7] = 3, quadratic, linear, constant
    return case


def with_load(case: Case, bus: int, mw: float) -> Case:
    """The case with another load at a bus, at the same power factor if it had one."""
    rows, mw = case.rows("bus", columns.BUS), _finite("a load", mw)
    k, old = next((k, row) for k, row in enumerate(rows, 1) if row["BUS_I"] == bus)
    mvar = old["QD"] * mw / old["PD"] if old["PD"] else old["QD"]
    return with_values(case, "bus", k, {"PD": mw, "QD": mvar})


def with_circuits(case: Case, row: int, rating: float | None, circuits: int) -> Case:
    """The case with a branch replaced by that many like it, each with this rating."""
    old, n = case.rows("branch", columns.BRANCH)[row - 1], whole("circuits", circuits, 0)
    if rating is None:
        rating = old.limit("RATE_A")
    elif rating != math.inf:
        positive("rating", rating)
    if not n:
        return with_values(case, "branch", row, {"BR_STATUS": 0})
    parallel = {"BR_R": old["BR_R"] / n, "BR_X": old["BR_X"] / n, "BR_B": old["BR_B"] * n}
    # The emergency ratings keep their proportion to the normal one. Zero means no limit.
    uprated = rating / old.limit("RATE_A") if 0 < old.limit("RATE_A") < math.inf else 1.0
    ratings = {"RATE_A": rating} | {x: uprated * old.limit(x) for x in ("RATE_B", "RATE_C")}
    parallel |= {name: n * mva if rating < math.inf else 0 for name, mva in ratings.items()}
    case = with_values(case, "branch", row, parallel)
    if np.size(case.fields.get("branch_g", [])):
        case.fields["branch_g"].flat[row - 1] *= n
    return case


def _widened(matrix: np.ndarray, width: int) -> np.ndarray:
    """A matrix with columns of zeros added, up to a width."""
    return np.pad(matrix.astype(float), [(0, 0), (0, max(0, width - matrix.shape[1]))])


def _finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)
