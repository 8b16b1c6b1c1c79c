"""What the chapter on speed times."""

import random
from dataclasses import replace

from bilevel.readers.cases.named import _pglib_files, load_network
from bilevel.studies.benchmark import BUSES_TRIED, HUGE, LARGE, METHODS, SEARCHES, Trial
from bilevel.studies.survey import size

MOST_BUSES = 1000


def benchmark(quick: bool = False) -> list[Trial]:
    def spread(case: str, count: int) -> list[int]:
        buses = load_network(case).bus_numbers
        return [buses[(2 * k + 1) * len(buses) // (2 * count)] for k in range(count)]

    medium = [
        Trial(case, bus, mode)
        for case, count in BUSES_TRIED.items()
        for bus in spread(case, count)
        for mode in METHODS
    ]
    own = [trial for trial in medium if trial.case == "24_ieee_rts"]
    small = [Trial("3_lmbd", 3, mode) for mode in ("reactive", "full")]
    if quick:
        return small + own[:6]
    sites = ("3_lmbd", 3), ("5_pjm", 4), ("24_ieee_rts", 3)
    peers = [Trial(*site, m) for site in sites for m in ("reactive", "full", "dc", "dc full")]
    extras = [replace(each, mode=m) for each in own for m in ("active", "refine", "certify")]
    extras += [Trial("24_ieee_rts", 3, mode) for mode in ("distinct", "long", "scenarios")]
    extras += [replace(each, mode="reserve") for each in own]
    large = [Trial(case, spread(case, 1)[0], "exact") for case in LARGE]
    searches = [
        Trial(case, bus, mode)
        for case in ("24_ieee_rts", "57_ieee", "118_ieee")
        for bus in spread(case, 5)
        for mode in SEARCHES
    ]
    large += [replace(large[0], mode="local reactive"), Trial(HUGE, 3334, "local all cores")]
    large += [Trial("24_ieee_rts", 3, "year local"), Trial("24_ieee_rts", 3, "year")]
    large += [Trial("73_ieee_rts", 103, "year")]
    listed = [*peers, *medium, *searches, *extras, *large, replace(medium[-1], mode="all cores")]
    return list(dict.fromkeys(listed))


def survey() -> list[Trial]:
    cases = sorted((size(case), case) for case in _pglib_files() if size(case) <= MOST_BUSES)
    return [
        Trial(case, random.Random(case).choice(load_network(case).bus_numbers), "survey")
        for _, case in cases
    ]
