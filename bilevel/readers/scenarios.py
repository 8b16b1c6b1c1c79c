"""Scenarios, as a list or as a TOML file."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bilevel.errors import InputError, positive
from bilevel.readers.series.nodal import SeriesLike
from bilevel.readers.series.profile import ProfileLike
from bilevel.readers.toml import made, read_list

SERIES = ("profile", "loads", "availability")


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way that the day may turn out. What it does not give, it takes from :func:`solve`.

    :param probability: those of all scenarios sum to 1, but for rounding.
    :param dates: its own day or days, from files that have dates.
    """

    probability: float
    _: KW_ONLY
    profile: ProfileLike = None
    column: str | None = None
    sheet: Any = None
    loads: SeriesLike = None
    availability: SeriesLike = None
    dates: Any = None

    def __post_init__(self) -> None:
        positive("a scenario's probability", self.probability)


def read_scenarios(given: Any) -> list[Scenario]:
    if given is None:
        return [Scenario(1)]
    listed = given
    if isinstance(given, str | Path):
        listed = read_list(Path(given), "scenario", partial(_scenario, Path(given).parent))
    if not isinstance(listed, list | tuple) or not all(isinstance(x, Scenario) for x in listed):
        raise InputError("scenarios must be a list of Scenario, or a TOML file's path")
    chances = [each.probability for each in listed]
    rounding = 0.021 if len(set(chances)) == 1 else 0.0011  # 0.33 three times is a third each
    if abs((total := sum(chances)) - 1) > rounding:
        raise InputError(f"the scenarios' probabilities sum to {total:.7g}; make them sum to 1")
    return list(listed)


def _scenario(folder: Path, table: dict[str, Any]) -> Scenario:
    """The scenario of a TOML table, whose paths start at the file's folder."""
    files = {k: folder / v for k, v in table.items() if isinstance(v, str) and k in SERIES}
    return made(Scenario, table | files)
