"""Files of loads and availability are read rightly, or refused with their place."""

import datetime
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from conftest import network, two_buses

import bilevel
from bilevel import InputError, Scenario, Storage
from bilevel.readers.inputs import horizon_of

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")

CASES = Path(__file__).parent / "cases"
SERIES = CASES / "series"
SIX = [0.6, 0.55, 0.7, 0.85, 1.0, 0.9]
RISING = np.array([900, 949, 996, 1036, 1068, 1090])
DAY = {"profile": SERIES / "day.csv", "peak": 0.85}


def factors(horizon):
    return [each.load for each in horizon.markets]


@pytest.fixture
def write(tmp_path):
    def write(text, name="file.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "values", "minutes", "said"),
    [
        ("unix_seconds.csv", SIX, 15, ""),
        ("weekday_stamps.csv", SIX, 15, ""),
        ("no_year.csv", SIX, 15, ""),
        ("hidden_sheet.xlsx", SIX, 60, ""),
        ("date_and_hour.xlsx", SIX, 60, ""),
        ("blank_quarters.csv", np.array([900, 996, 1068, 1099]) / 1099, 30, "one row in 2"),
        ("midnight.csv", RISING / 1090, 60, ""),
        ("last_row.csv", RISING / 1090, 60, "the last row was left out"),
        ("newest_first.csv", (RISING[::-1] + 0.5) / 1090.5, 60, "oldest first"),
        (
            "day_per_row.csv",
            pd.read_csv(SERIES / "day_per_row.csv").values[:, 3:] / 1117,
            60,
            "day",
        ),
    ],
)
def test_ordinary_shapes(name, values, minutes, said):
    horizon = horizon_of(None, profile=SERIES / name)
    assert factors(horizon) == pytest.approx(list(np.ravel(values)))
    assert 60 * horizon.length == minutes
    assert said in horizon.reading


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("formula.xlsx", "row 2: the formula in column 3 has no stored value; open the workbook"),
        ("blank_cell.xlsx", "row 4: the value is missing"),
        ("error_cell.xlsx", "row 4: '#N/A' is not a number"),
    ],
)
def test_workbooks_that_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        horizon_of(None, profile=SERIES / name)


@pytest.mark.parametrize(
    ("name", "profit"),
    [("first_column_dropped", 2744.18), ("first_column", 2753.28), ("two_columns", 2744.18)],
)
def test_a_column_headed_as_a_bus_is_a_load(name, profit):
    """The second has a lower peak too, at 2748.77."""
    result = bilevel.solve("5_pjm", Storage(4), market="ac", loads=SERIES / f"{name}.csv", **DAY)
    assert result.actual_profit == pytest.approx(profit, abs=0.02)


def test_a_file_of_shares_is_refused_until_its_heading_says_so(write):
    def expenses(path):
        return bilevel.clear("5_pjm", availability=path, **DAY).expenses

    with pytest.raises(InputError, match=r"per_unit\.csv, column 5: .* '5 share'"):
        expenses(SERIES / "per_unit.csv")
    shares = pd.read_csv(SERIES / "per_unit.csv")["5"]
    labelled = write(shares.rename("5 share").to_csv())
    assert expenses(labelled) == pytest.approx(expenses({5: 600 * shares}))


TIMES = pd.date_range("2031-01-14 10:00", periods=6, freq="15min")


@pytest.mark.parametrize(
    "form",
    [
        *("%a %d %b %Y %H:%M", "%A, %B %d, %Y %I:%M %p", "%d%b%Y:%H:%M:%S", "%d-%b-%y %H:%M"),
        *("%Y%m%d%H%M", "%Y%m%dT%H%M%SZ", "%Y%m%d %H:%M", "%Y-%m-%dT%H:%M:%S.000+01:00"),
        *("%m/%d %H:%M", "%d.%m. %H:%M", "%b %d %H:%M", "%a %H:%M", "%Hh%M", "%H%M", "%H:%M Uhr"),
    ],
)
def test_spellings_of_a_time_in_a_file_and_in_an_index(write, form):
    series = pd.Series(SIX, pd.Index(TIMES.strftime(form), name="time"), name="factor")
    for profile in (series, write(series.to_csv())):
        horizon = horizon_of(None, profile=profile)
        assert (factors(horizon), horizon.length) == (SIX, 0.25)


@pytest.mark.parametrize(
    "stamps",
    [
        TIMES.strftime("%Y-W%W-%w %H:%M"),
        TIMES.strftime("%d Frostmonth %Y %H:%M"),
        TIMES.strftime("%Y-13-45 %H:%M"),
        TIMES.strftime("%Y-%m-%d %H.%M"),
        [*TIMES[:4], "2031-01-14 1O:00", TIMES[5]],
        [*TIMES[:5], ""],
    ],
)
@pytest.mark.parametrize("name", ["time", "x", ""])
def test_a_time_that_cannot_be_read_is_never_taken_for_hourly(write, stamps, name):
    series = pd.Series(SIX, pd.Index(map(str, stamps), name=name), name="factor")
    for profile in (series, write(series.to_csv())):
        with pytest.raises(InputError, match=r"\d: the time .* cannot be read"):
            horizon_of(None, profile=profile)


def test_steps_in_no_known_unit_are_refused(write):
    path = write("time,factor\n0,0.6\n15,0.7\n30,1\n")
    with pytest.raises(InputError, match="moves by 15, in no known unit"):
        horizon_of(None, profile=path)
    assert horizon_of(None, profile=path, period_minutes=15).length == 0.25


def test_a_workbooks_own_times_and_percentages(tmp_path):
    sheet = openpyxl.Workbook().active
    sheet.append(["Time", "Load %"])
    for hour, factor in enumerate(SIX, 19):
        sheet.append([datetime.time(hour) if hour < 24 else 1.0, factor])
        sheet.cell(hour - 17, 1).number_format = "h:mm"
        sheet.cell(hour - 17, 2).number_format = "0%"
    sheet.parent.save(tmp_path / "day.xlsx")
    horizon = horizon_of(None, profile=tmp_path / "day.xlsx")
    assert (factors(horizon), horizon.length) == (SIX, 1)


def test_quarter_hours_on_finlands_autumn_night(write):
    times = pd.date_range("2031-10-26", periods=100, freq="15min", tz="Europe/Helsinki")
    series = pd.Series(0.7, pd.Index(times.tz_localize(None), name="time"))
    assert len(horizon_of(None, profile=write(series.to_csv()))) == 100


def test_a_last_time_without_a_value_is_left_out_with_a_word(write):
    horizon = horizon_of(None, profile=write("Time,MW\n23:45,8\n23:50,9\n23:55,10\n00:00,\n"))
    assert factors(horizon) == [0.8, 0.9, 1]
    assert "the last row was left out" in horizon.reading


def stamped(head, first, form="%Y-%m-%d %H:%M"):
    times = pd.date_range(first, periods=3, freq="h")
    return f"{head},5 MW\n" + "".join(f"{each.strftime(form)},1\n" for each in times)


@pytest.mark.parametrize(
    ("other", "agree"),
    [
        (stamped("time", "2031-07-02 10:00"), False),
        (stamped("time", "2031-01-14 11:00"), False),
        (stamped("time", "2031-01-14 10:00", "%Y-%m-%dT%H:%MZ"), False),
        (stamped("time (UTC)", "2031-01-14 10:00"), False),
        (stamped("time", "2031-01-14 00:00", "%H:%M"), False),
        (stamped("hour ending", "2031-01-14 10:00"), False),
        (stamped("hour ending", "2031-01-14 11:00"), True),
        (stamped("time", "2031-01-14 09:00", "%Y-%m-%dT%H:%MZ"), True),
        (stamped("time", "2031-01-14 10:00", "%d/%m/%Y %H:%M"), True),
        (stamped("time", "2031-01-14 10:00", "%H:%M"), True),
        (
            "Year,Month,Day,Period,5 MW\n" + "".join(f"2031,1,14,{n},1\n" for n in (11, 12, 13)),
            True,
        ),
    ],
)
def test_files_must_agree_on_their_times(write, other, agree):
    day = {"profile": write(stamped("Time (CET/CEST)", "2031-01-14 10:00"), "load.csv")}
    day["availability"] = write(other)
    if agree:
        assert len(horizon_of(network("5_pjm"), **day)) == 3
    else:
        with pytest.raises(InputError, match=r"starts at '2031-01-14 10:00' and .*file.csv at"):
            horizon_of(network("5_pjm"), **day)


def test_january_is_not_paired_with_july():
    with pytest.raises(InputError, match=r"2031-01-14 10:00.*2031-07-02 00:00"):
        horizon_of(network("5_pjm"), availability=SERIES / "wind_other_day.csv", **DAY)


@pytest.mark.slow
def test_dates_choose_from_a_year_in_five_minute_steps(write):
    times = pd.date_range("2030-01-01 00:05", "2031-01-01", freq="5min")  # each period's end
    year = pd.Series(1000.0 + np.arange(len(times)), times, name="MW")
    path = write(year.mask(year == 1003).drop(times[7]).to_csv())  # faults on another day
    horizon = horizon_of(None, profile=path, dates="2030-03-05..2030-03-06")
    chosen = year["2030-03-05 00:05":"2030-03-07 00:00"]
    assert factors(horizon) == pytest.approx(list(chosen / chosen.max()))
    with pytest.raises(InputError, match=r"105,120 periods.*--dates"):
        horizon_of(None, profile=year)


def test_dates_in_each_scenario_and_dates_that_cannot_be_had():
    week = pd.Series(np.repeat(SIX, 24), pd.date_range("2030-03-05", periods=144, freq="h"))
    days = [Scenario(0.5, dates=datetime.date(2030, 3, day)) for day in (5, 7)]
    assert factors(horizon_of(None, profile=week, scenarios=days)) == [0.6, 0.7] * 24
    for day, message in (
        ({"profile": week, "dates": "2030-03-09..2030-03-11"}, "runs from '2030-03-05 00:00:00'"),
        ({"profile": week, "dates": "5 March"}, "give a day such as 2030-03-05"),
        ({"profile": SIX, "dates": "2030-03-05"}, "none has any"),
    ):
        with pytest.raises(InputError, match=message):
            horizon_of(None, **day)


def test_two_thousand_columns(write):
    case = two_buses()
    case["bus"] += [[n, *case["bus"][1][1:]] for n in range(3, 2001)]
    case["branch"] += [[1, n, *case["branch"][0][2:]] for n in range(3, 2001)]
    loads = pd.DataFrame(np.arange(6000).reshape(3, -1), columns=range(1, 2001))
    path = write(loads.to_csv(index=False))
    horizon = horizon_of(bilevel.load_network(case), profile=SIX[:3], loads=path)
    assert horizon.markets[2].loads[-1] == (1999, 59.99)


NAMES = """
mpc.bus_name = {
\t'ABEL    ';
\t'Hour''s End';
};
%column_names% name type fuel
mpc.gen_name = {
\t'1_STEAM_1'\t'STEAM'\t'Coal';
\t'2_WIND_1 '\t'WIND'\t'Wind';
};
"""


def test_a_unit_that_is_out_of_service_is_put_in_by_its_row_or_its_name(cli, write):
    text = (CASES / "networks/off.m").read_text()
    flags = "--bus", 2, "--json", "--profile", SERIES / "day.csv", "--availability"
    running = write(text.replace("100 0 150", "100 1 150"), "on.m")
    right = cli("solve", running, *flags, SERIES / "off.csv")[1]
    wind = [0] * 34 + [116, 112, 84, 50, 36, 60] + [0] * 8
    rows = "".join(f"2031,1,{13 + t // 24},{t % 24 + 1},{mw}\n" for t, mw in enumerate(wind))
    whole_days = pd.read_csv(write(f"Year,Month,Day,Period,2_WIND_1\n{rows}"))
    named = write(whole_days[:40].drop(range(24, 34)).to_csv(index=False))
    for case, more in (
        (CASES / "networks/off.m", [SERIES / "off.csv"]),
        (write(text + NAMES, "named.m"), [named, "--dates", "2031-01-14"]),
    ):
        code, answer, _ = cli("solve", case, *flags, *more)
        assert (code, answer["actual_profit"]) == (0, pytest.approx(right["actual_profit"]))
        assert "puts gen row 2 in service" in answer["reading"]


def test_loads_by_name_from_any_kind_of_case(write, tmp_path):
    path = write("hour's end,Abel\n1,7\n2,8\n3,9\n")
    named = two_buses() | {"bus_name": np.array([["ABEL"], ["Hour's End"]], dtype=object)}
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": named | {"version": "2"}})
    text = (CASES / "networks/off.m").read_text() + NAMES
    for case in (named, tmp_path / "case.mat", write(text, "case.m")):
        horizon = horizon_of(bilevel.load_network(case), profile=SIX[:3], loads=path)
        assert horizon.markets[2].loads == ((0, 0.09), (1, 0.03))
    twins = bilevel.load_network(two_buses() | {"bus_name": ["Abel", "Abel"]})
    with pytest.raises(InputError, match="column 'Abel': may be bus 1 or 2"):
        horizon_of(twins, profile=SIX[:3], loads=path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2,3\n1,50%\n2,60%\n", "bus 3, line 2: give MW, not '50%'"),
        ("2,3\n1,5\n,\n2,6\n", "line 3: the value is missing"),
        ("Minden,3\n1.5,5\n7,6\n", "column 'Minden': head each column"),
        ("time,bus2,\n10:00,3,4\n11:00,5,6\n", "line 2: has more cells than the header"),
        ("2,3,4\n1,5\n2,6\n", "bus 4, line 2: the value is missing"),
    ],
)
def test_nothing_in_a_loads_file_is_passed_over(write, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        horizon_of(network("5_pjm"), profile=SIX[:2], loads=write(text))


def test_a_case_whose_function_returns_more():
    assert bilevel.opf(CASES / "networks/outputs.m").cost == pytest.approx(7500)


@pytest.mark.parametrize(
    ("name", "text", "tool"),
    [
        ("net.raw", (CASES / "networks/net.raw").read_text(), "PSS/E.*psse2mpc"),
        ("net.json", '{"per_unit": true}', "PowerModels.*export_matpower"),
        ("net.json", '{"_class": "pandapowerNet"}', "pandapower.*to_mpc"),
        ("case9.py", "def case9():\n    ppc = {}", "PYPOWER.*pass the dict"),
    ],
)
def test_other_tools_networks_are_named(cli, write, name, text, tool):
    code, _, err = cli("opf", write(text, name))
    assert code == 2
    assert re.search(f"a network of {tool}", err)
