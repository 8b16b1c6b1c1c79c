"""Read one cell as a date, a time of day and a zone."""

import datetime
import math
import re
from contextlib import suppress
from functools import lru_cache
from itertools import product
from typing import NamedTuple
from zoneinfo import ZoneInfo

from babel.dates import get_month_names

# Hours east of Greenwich.
ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_LOCAL_ZONES = {"CET": "Europe/Berlin", "EET": "Europe/Helsinki", "EPT": "America/New_York"}
_LANGUAGES = "de fr es pt it nl da sv nb fi pl cs sk hu ro el tr ru uk id"
_WEEKDAY = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\b", re.I)
_DAY_AND_WORD = re.compile(r"(\w+\.?,? )?'?\d{1,4}(st|nd|rd|th| de)?[-/. ]*(?P<word>[^\W\d_]{3,})")
_TIMELIKE = re.compile(
    r"""([^\W\d]{2,10}\.?,?\ )?'?  # a weekday
    (\d{1,4}(:\d|\ ?[ap]\.?m\b|\ ?(h|uhr)(\b|\d))|T\d\d:|\d{8}[T\ _]\d\d|\d{4}-?W\d
    |\d{1,4}[-/]\d{1,2}\b|\d{1,4}\.\d\d?\.(?!\d{3}\b)|\d\d?\ \d\d?\ \d{4}|\d{4}[年년_]\d
    |(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?[-/\ ]\d
    |\d\d?\.?\ \w+\ \d{4})""",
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
_BARE_HOUR = re.compile(r"^(\d+[-/.]\d+[-/.]\d+[ T_]+\d\d?)$")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T _]?(?:(\d\d)(\d\d)?(\d\d)?(Z)?)?")


class Stamp(NamedTuple):
    date: str  # still text, since it takes a whole column to tell days from months
    hours: float = math.nan  # since midnight
    east: float = math.nan  # its zone


def looks_like_time(cell: str) -> bool:
    named = len(cell) < 80 and _DAY_AND_WORD.match(cell)
    return len(cell) < 80 and bool(_TIMELIKE.match(cell) or (named and month_of(named["word"])))


@lru_cache(maxsize=4096)
def month_of(word: str) -> int:
    """The month whose name begins so, in English or else in all languages that have it; or 0."""
    word = word.lower().replace("mrz", "mär")  # as German spreadsheets write it
    for languages in (["en"], _LANGUAGES.split()) if word[2:] and word.isalpha() else ():
        forms = product(("wide", "abbreviated"), ("format", "stand-alone"), languages)
        names = (each for form in forms for each in get_month_names(*form).items())  # type: ignore[arg-type]
        if months := {number for number, name in names if name.lower().startswith(word)}:
            return 0 if len(months) > 1 else months.pop()
    return 0


def read_stamp(cell: str) -> Stamp:
    """A cell's date, clock and zone, or its start's if it is an interval."""
    cell = _INTERVAL_END.sub(r"\1", cell.lstrip("'")[:80])
    cell = _BARE_HOUR.sub(r"\1:00", cell)
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hour, minute, second, zone = compact.groups("")
        cell = f"{year}-{month}-{day}" + (hour and f" {hour}:{minute:0>2}:{second:0>2}{zone}")
    if not (clock := _CLOCK.fullmatch(cell)) or int(clock["minute"] or 0) > 59:
        return Stamp(cell)
    hours = float(clock["hour"])
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"] in "pP" else 0)
    seconds = float((clock["second"] or "0").replace(",", "."))
    hours += int(clock["minute"] or 0) / 60 + seconds / 3600
    east = ZONES.get(clock["zone"], math.nan)
    if clock["east"]:
        part = int(clock["east_minutes"] or 0) / 60
        east = math.copysign(abs(int(clock["east"])) + part, float(clock["east"]))
    return Stamp(clock["date"] or "", hours, east)


def parts_of(date: str) -> list[str]:
    """The numbers and the month's name in a date, without its weekday."""
    bare = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bde\b", "", _WEEKDAY.sub("", date))
    return re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)[年月日년월일]", " ", bare))


@lru_cache(maxsize=4096)
def day_number(date: str, order: str, year: int) -> float:
    """Days since 1970 if the date's parts are in this order, such as "dmy"; NaN if they are not."""
    parts = parts_of(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date))
    order = order.replace("y", "") if len(parts) == 2 else order
    named = {"y": str(year)} | dict(zip(order, parts))
    if len(parts) == len(order) and len(named["y"]) in (2, 4):
        with suppress(ValueError, OverflowError):
            year = int(named["y"]) + (2000 if len(named["y"]) == 2 else 0)
            day = datetime.date(year, month_of(named["m"]) or int(named["m"]), int(named["d"]))
            return (day - datetime.date(1970, 1, 1)).days
    return math.nan


def stated_zone(header: str, local: float) -> float:
    """Hours east of Greenwich at a local time, if the header in capitals names a zone; or NaN."""
    if offset := re.search(r"(?:UTC|GMT) ?([-+]\d\d?)(?::(\d\d))?", header):
        return math.copysign(abs(int(offset[1])) + int(offset[2] or 0) / 60, float(offset[1]))
    for word in re.findall("[A-Z]+", header.replace("UTC", " UTC ")):
        if word in _LOCAL_ZONES:
            return hours_east(_LOCAL_ZONES[word], local)
        if word in ZONES and word != "Z":
            return ZONES[word]
    return math.nan


def hours_east(zone: str, local: float) -> float:
    """A named zone's hours east of Greenwich, at a local time in hours since 1970."""
    at = datetime.datetime(1970, 1, 1) + datetime.timedelta(hours=local)
    return (ZoneInfo(zone).utcoffset(at) or datetime.timedelta()).total_seconds() / 3600
