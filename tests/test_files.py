"""Operators' files and other tools' cases, which are read rightly or refused by name."""

import stat
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from conftest import CASES, network, two_buses
from matpowercaseframes import CaseFrames
from pypower.api import ppoption, runopf

import bilevel
from bilevel import InputError, Scenario, Storage
from bilevel.readers.inputs import WINTER_WEEKDAY, horizon_of

FILES = CASES / "files"
STACK, NAMED = (bilevel.load_network(x) for x in (CASES / "stack.m", FILES / "named.m"))
pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


@pytest.fixture
def write(tmp_path):
    def write(text, name="file.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def loads(peak, **day):
    return [round(peak * each.load) for each in horizon_of(None, **day).markets]


@pytest.mark.parametrize(
    ("name", "choice", "mw", "said"),
    [
        ("ending.csv", {"dates": "2031-05-06"}, range(600, 720, 5), "the periods' ends"),
        ("ending.csv", {"dates": "2031-05-07"}, range(720, 840, 5), "the periods' ends"),
        ("two_labels.csv", {"column": "East, homes"}, range(403, 475, 3), "'East, homes: load MW'"),
        ("so_far.csv", {}, range(700, 800, 20), "the last 4 rows were left out"),
        ("sheets.xlsx", {"sheet": "Hourly"}, range(400, 600, 50), ""),
        ("side.xlsx", {}, range(200, 260, 10), "beside the table was left out (row 5)"),
        ("months.csv", {"dates": "2031-07-31"}, range(501, 525), ""),
        ("codepage.csv", {"column": 3}, range(800, 1000, 50), ""),
    ],
)
def test_profiles_that_are_read(name, choice, mw, said):
    assert loads(mw[-1], profile=FILES / name, **choice) == list(mw)
    assert said in horizon_of(None, profile=FILES / name, **choice).reading


@pytest.mark.parametrize(
    ("day", "message"),
    [
        (
            {"profile": "two_labels.csv", "column": "East"},
            "homes.*industry.*choose one with column",
        ),
        ({"profile": "sheets.xlsx"}, "has the sheets 'About', 'Hourly'; name one with sheet"),
        ({"profile": "sheets.xlsx", "sheet": "Daily"}, "has the sheets 'About', 'Hourly'"),
        ({"profile": "three.csv", "sheet": "Hourly"}, "no such workbook"),
        (
            {"profile": "codepage.csv", "column": "需要"},
            "column's number, or save the file as UTF-8",
        ),
        ({"availability": "mix.csv"}, r"'Hydro', 'Total': head .* the case's \('Wind'\)"),
    ],
)
def test_files_that_are_refused(day, message):
    paths = {key: FILES / x for key, x in day.items() if key in ("profile", "availability")}
    with pytest.raises(InputError, match=message):
        horizon_of(NAMED, **day | paths)


@pytest.mark.parametrize("midnight", ["24:00", "the next date"])
@pytest.mark.parametrize("rows", [slice(0, 48), slice(0, 29), slice(0, 25)])
def test_an_incomplete_last_day_does_not_shift_the_others(write, midnight, rows):
    starts = pd.date_range("2031-05-06", periods=48, freq="h")
    stamps = (starts + pd.Timedelta(hours=1)).strftime("%Y-%m-%d %H:%M")
    if midnight == "24:00":
        stamps = [f"{x:%Y-%m-%d} {x.hour + 1}:00" for x in starts]
    path = write(pd.Series(range(101, 149), stamps, name="MW")[rows].to_csv())
    assert loads(124, profile=path, dates="2031-05-06") == list(range(101, 125))


@pytest.mark.parametrize(
    "labels",
    [
        {"zone": ["A", "A", "B"], "class": ["x", "y", "x"], "source": ["meter"] * 3},
        {"a": ["p", "p", "p"], "b": ["q", "q", "r"], "c": ["s", "t", "s"]},
        {"bus": [1, 2, 3]},
        {"feeder": [101, 205, 300]},
    ],
)
def test_rows_that_repeat_a_time_are_different_series(write, labels):
    table = pd.DataFrame(labels).merge(pd.DataFrame({"hour": range(1, 25)}), how="cross")
    path = write(table.assign(load=100 + table.index).to_csv(index=False))
    with pytest.raises(InputError, match="could each be the load") as refusal:
        horizon_of(None, profile=path)
    last = str(refusal.value).split("'")[-2]
    assert loads(171, profile=path, column=last) == list(range(148, 172))


def test_a_count_of_days_is_no_label(write):
    rows = "".join(f"{1 + t // 24},{1 + t % 24},{100 + t}\n" for t in range(48))
    assert loads(147, profile=write(f"day,hour,load\n{rows}")) == list(range(100, 148))


@pytest.mark.parametrize(
    "date", ["1 de agosto de 2031", "01-ago-31", "1. August 2031", "1 août 2031", "1 sierpnia 2031"]
)
def test_months_in_other_languages(write, date):
    path = write("date;hour;load\n" + "".join(f"{date};{n};{100 + n}\n" for n in range(1, 25)))
    assert loads(124, profile=path, dates="2031-08-01") == list(range(101, 125))


def test_more_empty_rows_than_filled_ones(write):
    rows = "".join(f"2031-06-02,{n},{100 + n if n < 4 else ''}\n" for n in range(1, 25))
    assert loads(103, profile=write(f"date,hour,load\n{rows}")) == [101, 102, 103]


def available(grid, **day):
    horizon = horizon_of(grid, **day)
    return [100 * dict(x.available)[horizon.generator_rows[0]] for x in horizon.markets], horizon


def test_a_heading_over_one_column_and_a_plant_at_rest(write):
    mw, _ = available(STACK, availability=FILES / "one_column.csv", profile=FILES / "three.csv")
    assert mw == pytest.approx([60, 100, 20])
    mw, horizon = available(NAMED, availability=FILES / "night.csv")
    assert mw == pytest.approx([0, 0, 35, 80])
    assert "small negative readings were taken for zero" in horizon.reading
    with pytest.raises(InputError, match="line 2: give MW of zero or more"):
        horizon_of(NAMED, availability=write("Wind\n-30\n80\n"), profile=[1, 1])


@pytest.mark.parametrize(("first", "count"), [(0, 4), (6, 24), (22, 5)])
def test_the_default_load_is_that_of_a_series_times_of_day(first, count):
    times = pd.date_range(f"2031-02-03 {first}:00", periods=count, freq="h")
    horizon = horizon_of(NAMED, availability=pd.DataFrame({"Wind": 50}, times))
    assert [each.load for each in horizon.markets] == [WINTER_WEEKDAY[x] for x in times.hour]


def test_one_workbook_holds_the_load_the_wind_and_a_scenario(tmp_path):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in {
        "A": ["load", 0.5, 1],
        "B": ["load", 0.7, 1],
        "Gusts": ["Wind", 9, 40],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([row])
    book.save(path := tmp_path / "all.xlsx")
    sheets = {"profile": "A", "availability": "gusts"}
    assert available(NAMED, profile=path, availability=path, sheet=sheets)[0] == [9, 40]
    days = [Scenario(0.5, sheet=name) for name in "AB"]
    assert loads(10, profile=path, scenarios=days) == [5, 7, 10, 10]


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("ndgen", "%column_names% gen_bus pref"),
        ("pv", "%column_names% bus p_mw"),
        ("x", "%\tbus\tPg"),
    ],
)
def test_an_unknown_table_of_power_at_buses_is_refused(write, name, heading):
    text = (CASES / "stack.m").read_text()
    with pytest.raises(InputError, match=rf"line \d+: {name} "):
        bilevel.load_network(write(f"{text}{heading}\nmpc.{name} = [\n2 30;\n];\n", "case.m"))


OF_GEN = "gen_name", "gen_label", "gen_emissions"
EXTRAS = """mpc.genfuel = {'coal'; 'ng'; 'ng'; 'wind'};
mpc.gentype = {'ST'; 'CC'; 'GT'; 'WT'};
%\tarea\trefbus
mpc.areas = [1 1];
mpc.bus_name = {'ABEL  EAST   '; 'O''Hare'};
%column_names% name label year
mpc.gen_name = {'a  1' 'x' 1990; 'b' 'y' 2000; 'c' 'z' 2010; 'd' 'w' 2020};
%column_names% co2 nox
mpc.gen_emissions = [0.9 1; 0.4 2; 0.6 3; 0 0];
mpc.note = 'a test';
"""


def test_a_saved_case_loses_nothing_and_names_each_column_once(write, tmp_path):
    text = (CASES / "stack.m").read_text().replace("900 -900", "Inf -Inf") + EXTRAS
    grid = bilevel.load_network(write(text, "case.m")).with_generator("sun", bus=2, power=50)
    grid.save(tmp_path / "saved.m")
    saved, case = (
        (tmp_path / "saved.m").read_text(),
        bilevel.load_network(tmp_path / "saved.m").case,
    )
    assert case.fields["genfuel"] == [["coal"], ["ng"], ["ng"], ["wind"], ["unknown"]]
    assert (case.fields["gentype"][0], case.fields["note"]) == (["ST"], "a test")
    assert case.fields["bus_name"] == [["ABEL  EAST   "], ["O'Hare"]]
    assert case.fields["areas"].tolist() == [[1, 1]]
    assert case.fields["gen_emissions"][:, 0].tolist() == [0.9, 0.4, 0.6, 0, 0]
    assert "\t'a  1'\t'x'\t1990;" in saved
    assert "Inf\t-Inf" in saved
    assert set(case.headings) == {"genfuel", "gentype", "areas", "bus_name", *OF_GEN}
    columns = [word for name in OF_GEN for word in case.headings[name]]
    assert len(set(columns)) == len(columns) == 6


def test_a_case_from_a_dict_or_a_mat_file_is_saved_with_its_names(tmp_path):
    named = two_buses() | {"version": "2", "bus_name": np.array([["A  1"], ["B"]], dtype=object)}
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": named})
    for case in (named, named | {"bus_name": ["A  1", "B"]}, tmp_path / "case.mat"):
        bilevel.load_network(case).save(tmp_path / "saved.m")
        assert bilevel.load_network(tmp_path / "saved.m").bus_names == ((1, "A  1"), (2, "B"))


def test_an_added_dispatchable_load_is_one_on_pglib_and_keeps_its_power_factor(tmp_path):
    flex = {"bus": 2, "power": 0, "minimum": -100, "cost": 60, "reactive": (-20, 0)}
    grid = network("5_pjm").with_generator("flex", **flex)
    served = bilevel.clear(grid, profile=[0.5, 1]).generation["flex"]
    assert list(served) == pytest.approx([-50, -100], abs=0.01)
    grid.with_generator("flex", minimum=-50).save(tmp_path / "saved.m")
    row = CaseFrames(str(tmp_path / "saved.m")).gen.iloc[-1]
    assert list(row[["PMIN", "QMIN", "PG", "QG"]]) == [-50, -10, -50, -10]


def test_circuits_scale_all_three_ratings():
    def ratings(**change):
        return network("5_pjm").with_branch(6, **change).case.matrix("branch")[5, 5:8].tolist()

    assert ratings(circuits=2) == [480] * 3
    assert ratings(circuits=2, rating=300) == [600] * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_saved_case_whose_reference_has_no_unit_gets_one_and_costs_the_same_in_pypower(tmp_path):
    grid = network("14_ieee").with_generator("gas", bus=3, power=300, cost=30, reactive=100)
    grid = grid.with_generator(1, in_service=False)
    grid.save(tmp_path / "saved.m")
    read = CaseFrames(str(tmp_path / "saved.m"))
    tables = {x: getattr(read, x).to_numpy(copy=True) for x in ("bus", "gen", "branch", "gencost")}
    (reference,) = read.bus.BUS_I[read.bus.BUS_TYPE == 3]
    assert reference in set(read.gen.GEN_BUS[read.gen.GEN_STATUS > 0])  # as pandapower needs
    theirs = runopf(tables | {"baseMVA": read.baseMVA}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert theirs["success"]
    assert theirs["f"] == pytest.approx(bilevel.opf(grid).cost, rel=1e-5)


def test_a_write_protected_file_is_never_replaced(write, tmp_path, cli):
    for name in ("mine.m", "prices.csv"):
        write("mine", name).chmod(stat.S_IRUSR)
    with pytest.raises(InputError, match=r"mine\.m: is write-protected"):
        STACK.save(tmp_path / "mine.m")
    code, _, said = cli("clear", CASES / "stack.m", "--out", tmp_path)
    assert (code, "prices.csv: is write-protected" in said) == (2, True)
    assert {path.read_text() for path in tmp_path.iterdir()} == {"mine"}


@dataclass(frozen=True)
class Slow(Storage):
    def build(self, model):
        cost = super().build(model)
        model.discharge.setub(10)
        return cost


def test_a_new_constraint_of_a_storage_reaches_its_shortfall():
    bids = pd.DataFrame({"hour": [1, 2], "up_to_price_per_mwh": np.inf, "p_mw": [-25, 60]})
    short = [
        list(bilevel.clear(STACK, bids={2: bids}, storage=x, profile=[1, 1]).shortfall[2])
        for x in (Storage(2), Slow(2, energy=60, efficiency=1), Storage(2, final_energy=80))
    ]
    assert short[:2] == [[0, 0], pytest.approx([-15, 20], abs=1e-3)]
    assert short[2] == pytest.approx([-3.4, 0], abs=1e-3)  # to end at 80 MWh, it sells only 21.6
