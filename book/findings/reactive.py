"""The numbers and the checks of chapter 10."""

from typing import Any

import bilevel
from bilevel.studies import paper
from bilevel.studies.display import short
from bilevel.studies.tables import ratios


def findings(runs: Any) -> dict[str, Any]:
    first, best = (x.set_index(["case", "bus"]) for x in (runs.reactive.first, runs.reactive.best))
    return gains(first, best) | savings(first, best) | exercise()


def gains(first: Any, best: Any) -> dict[str, Any]:
    outlier, three = ("39_epri", 30), ["5_pjm", "39_epri", "57_ieee"]
    tops = [x.gain_percent.drop(outlier).groupby("case").max()[three] for x in (first, best)]
    usual = (first.gain_percent <= 5).mean()
    return {
        "priced_buses": str(len(first)),
        "gain_median": f"{first.gain_percent.median():.1f}",
        "gain_usual": f"{100 * usual:.0f}",
        "gain_is_mostly_small": usual > 0.75,
        "tops": "{:.0f}, {:.0f} and {:.0f}".format(*sorted(tops[0])),
        "tops_are_in_the_range": all(x.between(25.5, 47.5).all() for x in tops),
        "outlier": short(first.gain_percent[outlier]),
        "outlier_exact": short(best.gain_percent[outlier]),
        "outlier_needs_the_exact_search": abs(best.gain_percent[outlier] / 731 - 1) < 0.02
        and first.gain_percent[outlier] < 700,
        "losing": str((first.gain < 0).sum()),
        "losing_most": f"{-first.gain_percent.min():.0f}",
        "exact_never_loses": best.gain.min() > -0.01,
    }


def savings(first: Any, best: Any) -> dict[str, Any]:
    theirs = paper.published("ratios").set_index("case").ratio
    ours, exact = (ratios(x.reset_index()) for x in (first, best))
    apart, exact_apart = (100 * (x / theirs - 1).abs() for x in (ours, exact))
    dearer = first[first.saving < 0]
    return {
        "saving_median": short(first.saving.median()),
        "dearer": str(len(dearer)),
        "dearer_most": short(-dearer.saving.min()),
        "dearer_are_misled": set(dearer.index) == {("57_ieee", 14), ("57_ieee", 25)},
        "exact_never_costs": best.saving.min() > -0.01,
        "ratios_above_one": min(ours.min(), exact.min()) > 1,
        "ratios_differing": str((apart > 2).sum()),
        "ratio_worst": short(ours.max()),
        "ratios_apart": f"{exact_apart.max():.1f}",
        "ratios_in_range": str(exact.between(1.4, 1.6).sum()),
        "ratios_need_the_exact_search": (apart > 2).sum() > 4 and exact_apart.max() < 5,
    }


def exercise() -> dict[str, Any]:
    found, energy = dict[str, Any](), []
    for power in (60, 30):
        storage = bilevel.Storage(1, power=power)
        active, both = (bilevel.solve("5_pjm", storage, reactive=x) for x in (False, True))
        assert active.actual_profit and both.actual_profit
        energy.append(active.actual_profit)
        found[f"gain_{power}"] = short(both.actual_profit - active.actual_profit)
    return found | {"energy": short(energy[0]), "energy_stays": abs(energy[0] - energy[1]) < 1}
