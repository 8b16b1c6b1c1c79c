import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bilevel import InputError
from bilevel.readers.inputs import horizon_of, load_profile
from bilevel.readers.series.profile import MAX_PERIODS

FACTORS = (0.67, 0.6, 1.0)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "load.csv"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return load_profile(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.67\n0.6\n1",
        "0,67\r\n0,6\r\n1\r\n",
        "0.67,0.6,1",
        "0,67;0,6;1",
        "factor\n.67\n6e-1\n1.0\n",
        "1,0.67\n2,0.6\n3,1\n",
        "1 0.67\n2 0.6\n3 1\n",
        ",0\n0,0.67\n1,0.6\n2,1.0\n",
        "Lastgang für 2026;;\n;;\nStunde;Faktor;\n0;0,67;\n\n1;0,60;\n2;1,00;\n;;\n",
        "sep=;\nh;x\n1;67%\n2;60 %\n3;100,0%\n",
        'hour,load\n1,"0,67"\n2,"0,6"\n3,"1"\n',
        "hour,load (%)\n1,67\n2,60\n3,100\n",
        "time\tload\n23:00\t0.67\n00:00\t0.6\n01:00\t1\n",
        "time,load\n11 PM,0.67\n12 AM,0.6\n1 AM,1\n",
        "time,load,price\n2026-01-31T23:00Z,0.67,31\n2026-02-01T00:00Z,0.6,30\n2026-02-01T01:00Z,1,40\n",
        "Zeit;Last\n01.02.2026 23:00;0,67\n02.02.2026 00:00;0,6\n02.02.2026 01:00;1\n",
        "date,hour,load\n1/2/2026,23,0.67\n1/2/2026,24,0.6\n1/3/2026,1,1\n",
        "load,hour,note\n0.67,1,night\n0.6,2,\n1,3,peak\n",
    ],
)
def test_spellings(read, text, encoding):
    assert read(text, encoding) == FACTORS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no numbers"),
        ("time,load\n00:00,0.6\n00:15,0.7\n00:45,1\n", "line 4: the time moves by 0.5 h"),
        ("time,load\n00:00,0.6\n01:00,0.7\n01:00,1\n", "line 4: the time is repeated"),
        # An hour is missing where a clock change would take it, but a week early, or in UTC.
        (
            "t,load\n2031-03-23 00:00,1\n2031-03-23 01:00,1\n2031-03-23 03:00,1\n",
            "line 4: the time",
        ),
        ("t (UTC),load\n2031-03-30 00:00,1\n2031-03-30 01:00,1\n2031-03-30 03:00,1", "line 4: the"),
        ("0\n0.6\n0.7\n", "line 1: 0 may be pandas' header"),
        ("Last;MW\n1;1.250\n2;985\n3;990\n".replace("Last", "h"), "decimals or thousands"),
        ("hour,load\n1,0.6\n2,0.7\n4,0.8\n", "line 4: the time moves by 2 h"),
        ("hour,load\n1,\n2,0.7\n3,0.8\n", "line 2: the value is missing"),
        ("hour,load\n1,0.6\n2,0.7\n3,\n", "line 4: the value is missing"),
        ("0.6\nn/a\n0.8\n", "line 2: 'n/a' is not a number"),
        ("#N/A\n0.7\n0.8\n", "line 1: '#N/A' is not a number"),
        ("about 0.6\n0.7\n", "line 1: 'about 0.6' is not a number"),
        ('""\n0.7\n0.8\n', "line 1: the value is missing"),
        pytest.param("1\n" * 2 * MAX_PERIODS, "limit of 20,000; choose some days", id="too long"),
        ("0.6x\n0.7\n0.8\n", "line 1: '0.6x' is not a number"),
        ("hour,load\n1,0,6\n2,0,7\n", "line 2: has more cells than the header"),
        ("hour,north,south\n1,0.6,0.7\n2,0.7,0.8\n", "could each be the load"),
        ("1,67\n2,60\n3,95\n", "could be a decimal number, or an hour and a load"),
        ("67\n60\n", "if they are MW, add a header or give peak=1"),
        ("load\n0.6\n70\n0.8\n", "line 3: 70 is over the limit"),
        ("load %\n0.67\n0.6\n", "the header says percent"),
        ("0.6\n-0.1\n", "line 2: -0.1 is no load"),
        ("hour,load MW,price\n1,,30\n2,,40\n", "line 2: the value is missing"),
        ("hour\n1\n2\n3\n", "no column holds loads"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from(
            [*',;\t\n\n" %:-.', "0", "1", "24", "0.5", "hour", "load", "1/2/2026", "PM"]
        )
    )
)
def test_any_text_gives_factors_or_our_error(read, pieces):
    try:
        assert min(read("".join(pieces))) >= 0
    except InputError as error:
        assert "load.csv" in str(error)


def test_sequences_and_series():
    hourly = pd.Series(FACTORS, pd.date_range("2026-01-01", periods=3, freq="h"))
    for profile in (list(FACTORS), np.array(FACTORS), pd.Series(FACTORS), hourly, iter(FACTORS)):
        assert load_profile(profile) == FACTORS
    assert horizon_of(None, profile=hourly.resample("15min").ffill()).length == 0.25
    with pytest.raises(InputError, match=r"period 3: the time moves by 0\.5 h"):
        load_profile(hourly.resample("15min").ffill().drop(pd.Timestamp("2026-01-01 00:30")))
    with pytest.raises(InputError, match="60 minutes in the profile and 15 minutes in period_min"):
        horizon_of(None, profile=hourly, period_minutes=15)
    assert load_profile([4000, 5000]) == (0.8, 1)
    assert [each.load for each in horizon_of(None, profile=[2, 4], peak=0.5).markets] == [0.25, 0.5]


@pytest.mark.parametrize(
    "profile", [[], [np.nan], ["0.5"], [[0.5]], 0.5, {1: 0.5}, [1] * (MAX_PERIODS + 1)]
)
def test_bad_sequences(profile):
    with pytest.raises(InputError):
        load_profile(profile)


SIX = [0.6, 0.55, 0.7, 0.85, 1.0, 0.9]


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "cases/profiles").iterdir()), ids=lambda p: p.name
)
def test_files_that_were_misread_or_refused(path):
    minutes = 15 if "quarter" in path.name else 30 if "half" in path.name else 60
    factors = {60: SIX, 15: [*SIX, 0.8, 0.7], 30: 0.6 + 0.005 * np.arange(48)}[minutes]
    horizon = horizon_of(None, profile=path)
    assert [each.load for each in horizon.markets] == pytest.approx(list(factors))
    assert f"{len(factors)} periods of {minutes} minutes" in horizon.reading


def clock(start):
    return f"{start.month}/{start.day}/{start.year} {start.hour % 12 or 12}:{start:%M:%S %p}"


def german(mw):
    return f"{mw:,.2f}".translate(str.maketrans(",.", ".,"))


# name: (zone, minutes, column, header, a period's lines from its start, end, number and MW).
SHAPES = {
    "ENTSO-E": (
        "Europe/Berlin", 15, "Actual Total Load [MW] - BZN|XX",
        '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|XX",'
        '"Actual Total Load [MW] - BZN|XX"',
        lambda a, b, n, mw: f'"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}","{mw + 99}","{mw}"',
    ),
    "PJM": (
        "America/New_York", 60, "BB",
        "datetime_beginning_utc,datetime_beginning_ept,nerc_region,zone,load_area,mw,is_verified",
        lambda a, b, n, mw: "\n".join(
            f"{clock(a.tz_convert('UTC'))},{clock(a)},RFC,Z,{area},{x},True"
            for area, x in (("AA", 7), ("BB", mw))
        ),
    ),
    "NYISO": (
        "America/New_York", 60, "N.Y.C.",
        '"Time Stamp","Time Zone","Name","PTID","Integrated Load"',
        lambda a, b, n, mw: "\n".join(
            f'"{a:%m/%d/%Y %H:%M:%S}","{a:%Z}","{area}",{61757 + k},{x}'
            for k, (area, x) in enumerate((("CAPITL", 7), ("N.Y.C.", mw), ("WEST", 9)))
        ),
    ),
    "ERCOT": (
        "America/Chicago", 60, "TOTAL", "OperDay,HourEnding,COAST,TOTAL,DSTFlag",
        lambda a, b, n, mw: f"{a:%m/%d/%Y},{a.hour + 1:02}:00,{mw / 2 + 1},{mw},N",
    ),
    "ERCOT archive": (
        "America/Chicago", 60, "ERCOT", "Hour Ending,COAST,ERCOT",
        lambda a, b, n, mw: f"{a:%m/%d/%Y} {a.hour + 1:02}:00{' DST' * a.fold},{mw / 2 + 1},{mw}",
    ),
    "EIA-930": (
        "America/Los_Angeles", 60, "XX: Demand (MW)",
        '"Balancing Authority","Data Date","Hour Number","Local Time at End of Hour",'
        '"UTC Time at End of Hour","Demand Forecast (MW)","Demand (MW)"',
        lambda a, b, n, mw: "\n".join(
            f'{area},{a:%m/%d/%Y},{n},{clock(b)},{clock(b.tz_convert("UTC"))},"1,000","{x:,}"'
            for area, x in (("XX", mw), ("YY", 7))
        ),
    ),
    "NESO": (
        "Europe/London", 30, "ND", "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD,ENGLAND_WALES_DEMAND",
        lambda a, b, n, mw: f"{a:%d-%b-%Y},{n},{mw},{mw + 50},{mw - 99}".upper(),
    ),
    "AEMO": (
        "Australia/Brisbane", 5, None, "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        lambda a, b, n, mw: f"NSW1,{b:%Y/%m/%d %H:%M:%S},{mw},61.5,TRADE",
    ),
    "SMARD": (
        "Europe/Berlin", 15, "Netzlast [MWh] Originalauflösungen",
        "Datum von;Datum bis;Netzlast [MWh] Originalauflösungen;Residuallast [MWh] "
        "Originalauflösungen",
        lambda a, b, n, mw: f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{german(mw)};{german(mw - 80)}",
    ),
    "SMARD in English": (
        "Europe/Berlin", 60, None, "Start date;End date;grid load [MWh] Calculated resolutions",
        lambda a, b, n, mw: f"{a:%b %d, %Y %I:%M %p};{b:%b %d, %Y %I:%M %p};{mw:,.2f}",
    ),
    "SimBench": (
        "Europe/Berlin", 15, "G0-A_pload", "time;G0-A_qload;G0-A_pload",
        lambda a, b, n, mw: f"{a:%d.%m.%Y %H:%M};0.1;{mw / 1200}",
    ),
    "RTS-GMLC": (
        "UTC", 5, "2", "Year,Month,Day,Period,1,2,3",
        lambda a, b, n, mw: f"{a.year},{a.month},{a.day},{n},{mw + 5},{mw},{mw + 9}",
    ),
    "pandas": ("Europe/Berlin", 60, None, ",0", lambda a, b, n, mw: f"{a},{mw}"),
}  # fmt: skip


@pytest.mark.parametrize("day", ["ordinary", "spring", "autumn"])
@pytest.mark.parametrize("shape", SHAPES)
def test_operators_files_on_days_of_23_24_and_25_hours(tmp_path, shape, day):
    zone, minutes, column, header, lines = SHAPES[shape]
    changes = ["03-09", "11-02"] if "America" in zone else ["03-30", "10-26"]
    date = pd.Timestamp(
        "2031-" + dict(zip(["spring", "autumn", "ordinary"], [*changes, "06-07"]))[day]
    )
    edges = pd.date_range(date, date + pd.Timedelta(days=1), freq=f"{minutes}min", tz=zone)
    mw = np.linspace(900, 1200, len(edges) - 1).round().astype(int).tolist()
    rows = list(map(lines, edges, edges[1:], range(1, 999), mw))
    path = tmp_path / "load.csv"
    path.write_text("\n".join([header, *rows]), encoding="utf-8")
    horizon = horizon_of(None, profile=path, column=column)
    assert 60 * horizon.length == pytest.approx(minutes)
    assert [1200 * each.load for each in horizon.markets] == pytest.approx(mw)
    if column:  # the advice lists names, and each of them works
        with pytest.raises(
            InputError, match="could each be the load; choose one with column"
        ) as error:
            horizon_of(None, profile=path)
        for name in re.findall(r"'([^']+)'", str(error.value)):
            assert len(horizon_of(None, profile=path, column=name)) == len(mw)
    path.write_text("\n".join([header, *rows[:-5], *rows[-4:]]), encoding="utf-8")
    with pytest.raises(InputError, match=r"line \d+: the time moves"):
        horizon_of(None, profile=path, column=column)


def test_a_workbook_with_a_title_and_real_times(tmp_path):
    times = pd.date_range("2031-03-05 23:00", periods=6, freq="30min")
    table = pd.DataFrame({"Time": times, "North": np.multiply(SIX, 700), "South": 500})
    table.to_excel(tmp_path / "day.xlsx", index=False, startrow=2)
    horizon = horizon_of(None, profile=tmp_path / "day.xlsx", column="north", peak=0.5)
    assert [2 * each.load for each in horizon.markets] == pytest.approx(SIX)
    assert horizon.reading == (
        "day.xlsx, column 'North': 6 periods of 30 minutes; its peak of 700 is 0.5 times the "
        "case's load"
    )
    (tmp_path / "day.xlsx").write_bytes(b"PK\x03\x04 cut off")
    with pytest.raises(InputError, match=r"not a readable \.xlsx file"):
        load_profile(tmp_path / "day.xlsx")


@pytest.mark.parametrize(
    ("text", "advice", "minutes"),
    [
        ("4800\n6000\n", {"peak": 1}, 60),
        (
            "date,period,load\n" + "".join(f"2031-03-05,{n},1\n" for n in range(1, 37)),
            {"period_minutes": 10},
            10,
        ),
    ],
)
def test_advice_works_when_followed(tmp_path, text, advice, minutes):
    (path := tmp_path / "load.csv").write_text(text)
    with pytest.raises(InputError, match=f"give {next(iter(advice))}"):
        load_profile(path)
    assert 60 * horizon_of(None, profile=path, **advice).length == pytest.approx(minutes)


@pytest.mark.parametrize("date", ["46036", "20260114", "2026/1/4"])
def test_a_date_saved_as_a_number_still_gives_the_periods(tmp_path, date):
    rows = "".join(f"{date};{n};1 {n:03},5\n" for n in range(1, 49))
    (path := tmp_path / "load.csv").write_text(f"date;period;MW\n{rows}")
    horizon = horizon_of(None, profile=path)
    assert (horizon.length, horizon.markets[0].load) == (0.5, pytest.approx(1001.5 / 1048.5))
