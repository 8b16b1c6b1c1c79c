import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bilevel import InputError
from bilevel.grid.profile import MAX_HOURS, load_profile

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
        ("time,load\n00:00,0.6\n00:15,0.7\n", "line 3: the time moves by 0.25 h"),
        ("0,0.6\n0.5,0.7\n1,0.8\n", "line 2: the time moves by 0.5 h"),
        ("hour,load\n1,0.6\n2,0.7\n4,0.8\n", "line 4: the time moves by 2 h"),
        ("date,load\n2026-01-01,0.6\n2026-01-02,0.7\n", "line 3: the time moves by 24 h"),
        ("minute,load\n1,0.6\n2,0.7\n", "does not count hours"),
        ("day,load\n1,0.6\n2,0.7\n", "does not count hours"),
        ("hour,load\n1,\n2,0.7\n3,0.8\n", "line 2: the load factor is missing"),
        ("hour,load\n1,0.6\n2,0.7\n3,\n", "line 4: the load factor is missing"),
        ("0.6\nn/a\n0.8\n", "line 2: 'n/a' is not a number"),
        ("#N/A\n0.7\n0.8\n", "line 1: '#N/A' is not a number"),
        ("about 0.6\n0.7\n", "line 1: 'about 0.6' is not a number"),
        ('""\n0.7\n0.8\n', "line 1: the load factor is missing"),
        pytest.param("1\n" * 2 * MAX_HOURS, "limit of 20,000 hours", id="too long"),
        ("0.6x\n0.7\n0.8\n", "line 1: '0.6x' is not a number"),
        ("hour,load\n1,0,6\n2,0,7\n", "line 2: has more cells than the header"),
        ("hour,north,south\n1,0.6,0.7\n2,0.7,0.8\n", "could each be the load factor"),
        ("1,67\n2,60\n3,95\n", "could be a decimal number, or an hour and a factor"),
        ("67\n60\n", "line 1: 67 is over the limit"),
        ("load MW\n3.1\n2.9\n", "is a power"),
        ("load %\n0.67\n0.6\n", "the header says percent"),
        ("0.6\n-0.1\n", "line 2: -0.1 is no load factor"),
        ("hour\n1\n2\n3\n", "no column holds factors"),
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
    with pytest.raises(InputError, match="step of"):
        load_profile(hourly.resample("15min").ffill())


@pytest.mark.parametrize(
    "profile", [[], [np.nan], ["0.5"], [[0.5]], 0.5, {1: 0.5}, [1] * (MAX_HOURS + 1)]
)
def test_bad_sequences(profile):
    with pytest.raises(InputError):
        load_profile(profile)
