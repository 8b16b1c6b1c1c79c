"""Read one cell as a date, a time of day and a zone."""

import datetime
import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

# Hours east of Greenwich.
ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_MONTHS = [
    *("jan", "feb|f[eé]v", "m[aä]r|mrz", "apr|avr", "ma[yi]", "jun|juin", "jul|juil", "aug|ao[uû]"),
    *("sep", "o[ck]t", "nov", "d[eé][cz]"),
]
_WEEKDAY = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\b", re.I)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zé]{{0,6}}\.?"
_TIMELIKE = re.compile(
    rf"""([^\W\d]{{2,10}}\.?,?\ )?'?  # a weekday
    (\d{{1,4}}(:\d|\ ?[ap]\.?m\b|\ ?(h|uhr)(\b|\d))|T\d\d:|\d{{8}}[T\ _]\d\d|\d{{4}}-?W\d
    |\d{{1,4}}[-/]\d{{1,2}}\b|\d{{1,4}}\.\d\d?\.(?!\d{{3}}\b)|\d\d?\ \d\d?\ \d{{4}}|\d{{4}}[年_]\d
    |\d{{1,4}}(st|nd|rd|th)?[-/.\ ]*{_MONTH}(\b|\d)|{_MONTH}[-/\ ]\d|\d\d?\.?\ \w+\ \d{{4}})""",
    re.I | re.X,
)
_CLOCK = re.compile(
    r"""(?:(?P<date>.*?)(?:[\ ,_]+|T|(?<=\d{4}):))??
    (?P<hour>\d{1,4})
    (?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?:\ ?(?:h|uhr))?
    |\ ?h|\ uhr|(?=\ ?[ap]))
    \ ?(?:(?P<half>[ap])\.?m\.?)?
    \ ?\(?(?P<zone>(?-i:[A-Z]{1,5}))?\ ?(?:(?P<east>[-+]\d\d?):?(?P<east_minutes>\d\d)?)?\)?""",
    re.I | re.X,
)
_INTERVAL_END = re.compile(r" [-–] .*|^(\d\d?:\d\d)[-–]\d\d?:\d\d$")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T _]?(?:(\d\d)(\d\d)?(\d\d)?(Z)?)?")


class Stamp(NamedTuple):
    date: str  # still text, since it takes a whole column to tell days from months
    hours: float = math.nan  # since midnight
    east: float = math.nan  # its zone


def looks_like_time(cell: str) -> bool:
    return len(cell) < 80 and bool(_TIMELIKE.match(cell))


def read_stamp(cell: str) -> Stamp:
    """Of an interval, its start. What is no clock stays in the date, and fails to be read there."""
    cell = _INTERVAL_END.sub(r"\1", cell.lstrip("'")[:80])
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hour, minute, second, zone = compact.groups("")
        cell = f"{year}-{month}-{day}" + (hour and f" {hour}:{minute:0>2}:{second:0>2}{zone}")
    if not (clock := _CLOCK.fullmatch(cell)) or int(clock["minute"] or 0) > 59:
        return Stamp(cell)
    hours = float(clock["hour"])
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"] in "pP" else 0)
    hours += (
        int(clock["minute"] or 0) / 60 + float((clock["second"] or "0").replace(",", ".")) / 3600
    )
    east = ZONES.get(clock["zone"], math.nan)
    if clock["east"]:
        part = int(clock["east_minutes"] or 0) / 60
        east = math.copysign(abs(int(clock["east"])) + part, float(clock["east"]))
    return Stamp(clock["date"] or "", hours, east)


def _parts(date: str) -> list[str]:
    return re.findall(
        r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", date))
    )


def lacks_year(date: str) -> bool:
    return len(_parts(date)) == 2


def is_date(date: str) -> bool:
    """A weekday's name alone is none."""
    return bool(_parts(date))


@lru_cache(maxsize=4096)
def day_number(date: str, order: str, year: int) -> float:
    """Days since 1970 if the date's parts are in this order, such as "dmy"; NaN if they are not."""
    parts = _parts(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date))
    order = order.replace("y", "") if len(parts) == 2 else order
    named = {"y": str(year)} | dict(zip(order, parts))
    for number, month in enumerate(_MONTHS, 1):
        if re.match(month, named.get("m", ""), re.I):
            named["m"] = str(number)
    if len(parts) == len(order) and len(named["y"]) in (2, 4):
        with suppress(ValueError, OverflowError):
            year = int(named["y"]) + (2000 if len(named["y"]) == 2 else 0)
            day = datetime.date(year, int(named["m"]), int(named["d"]))
            return (day - datetime.date(1970, 1, 1)).days
    return math.nan
