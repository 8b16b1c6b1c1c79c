"""Each published cell and numeric claim of the paper, judged against our results."""

import re

import pandas as pd

from bilevel.markets.horizon import Ports
from bilevel.results.report import report
from bilevel.studies import causes, cells, paper, reference, tables
from bilevel.studies.cells import MET, NO_TEST, SHOWN, UNKNOWN
from bilevel.studies.claims import claims
from bilevel.studies.study import Study
from bilevel.techniques import TECHNIQUES

VERDICTS = {
    MET: "Met",
    SHOWN: "Differs|Cause shown",
    UNKNOWN: "Differs|Cause unknown",
    NO_TEST: "Cannot be compared",
}
TEXT = "Claims in the text"


class Scorecard:
    """With `full`, the slow experiments are run again instead of read."""

    def __init__(self, jobs: int | None = None, full: bool = False) -> None:
        def study(networks: list[str], search: str = "near", **more: object) -> Study:
            return Study(networks=networks, search=search, jobs=jobs, **more)  # type: ignore[arg-type]

        near, wide = (study(paper.NETWORKS, search) for search in ("near", "wide"))
        self.sweep = near.stored("near", near.everywhere())
        sweeps = {
            "ours": self.sweep,
            "cliff": tables.second_reading(self.sweep),
            "other optimum": wide.stored("sweep", wide.everywhere()),
        }
        small = study(["3_lmbd", "5_pjm"], full=full)
        self.small = small.accuracy()
        self.compared = _compared()
        # The paper iterates again on its worst case of each kind.
        worst = [("30_ieee", 26, False), ("30_fsr", 9, True)]
        again = near.stored(
            "again", [near.task(c, bus, reactive=q, iterations=2) for c, bus, q in worst]
        )
        self.rows = pd.concat([self.small, self.sweep, self.compared, again])
        self.cells = pd.DataFrame(
            [
                *cells.accuracy(self.small, small),
                *cells.statistics(sweeps),
                *cells.techniques(self.compared, small),
            ]
        )
        self.claimed = pd.DataFrame(claims(sweeps, self.small, again, self.compared))
        self.with_wide_search = pd.DataFrame(cells.statistics({"ours": sweeps["other optimum"]}))

    @property
    def tables(self) -> pd.DataFrame:
        """How many cells of each table, and how many claims, have each verdict."""
        ordered = self.cells.sort_values("item", kind="stable")  # I to VIII are alphabetical
        every = pd.concat([ordered, self.cells.assign(item="All tables")])
        every = pd.concat([every, self.claimed.assign(item=TEXT)])
        counts = pd.crosstab(every.item, every.verdict).reindex(every.item.unique())
        counts = counts.reindex(columns=list(VERDICTS), fill_value=0).rename(columns=VERDICTS)
        return counts.assign(Total=counts.sum(axis=1)).reset_index(names="Item")

    @property
    def verdicts(self) -> pd.DataFrame:
        """What the reference keeps, so that the front page need not judge again."""
        return pd.concat([self.cells, self.claimed.assign(item=TEXT)])[["item", "cell", "verdict"]]

    @property
    def causes(self) -> pd.DataFrame:
        counts = pd.concat([self.cells, self.claimed]).query("cause != ''").cause.value_counts()
        shown = counts.index.map(causes.CAUSES)
        return pd.DataFrame({"Cause": counts.index, "Count": counts.values, "What we show": shown})

    @property
    def claims(self) -> pd.DataFrame:
        return _listed(self.claimed.assign(item=""))

    @property
    def misses(self) -> pd.DataFrame:
        return self.with_verdict(SHOWN, UNKNOWN)

    def with_verdict(self, *verdicts: str) -> pd.DataFrame:
        listed = _listed(self.cells[self.cells.verdict.isin(verdicts)])
        return listed.drop(columns="Verdict") if len(verdicts) == 1 else listed

    def explain(self, reasons: dict[tuple[str, ...], str]) -> str:
        """The reasons that name a table or a claim that differs, as a Markdown list."""
        differing = set(
            pd.concat([self.cells, self.claimed]).query("verdict in [@SHOWN, @UNKNOWN]").item
        )
        fitting = [
            text
            for names, text in reasons.items()
            if differing & {name.split(",")[0] for name in names}
        ]
        return "\n".join(f"- {' '.join(text.split())}" for text in fitting)

    @property
    def summary(self) -> str:
        met, shown, unknown, untested = _counts(self.cells)
        return (
            f"The paper's tables hold {len(self.cells)} figures, and {untested} of them cannot be "
            f"compared with ours. Of the other {met + shown + unknown}, **we reproduce {met}**. We "
            f"have a cause for {shown} that differ, and **{unknown} differ for a reason that we do "
            "not know**."
        )


def _counts(judged: pd.DataFrame) -> list[int]:
    return [int((judged.verdict == verdict).sum()) for verdict in VERDICTS]


def _listed(rows: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Figure": (rows.item + ": " + rows.cell).str.removeprefix(": "),
        "Ours": rows.ours.astype(float),
        "Paper": rows.paper.astype(float),
        "Within": rows.allowed.astype(float),
        "Verdict": rows.verdict,
    }
    if rows.evidence.any():
        said = (rows.cause + ": " + rows.evidence).str.removeprefix(": ")
        columns["Why"] = said.where(said != "")
    return pd.DataFrame(columns)


def off_the_cliff(kw: float) -> pd.DataFrame:
    """Rows of Table VII, cleared again with `kw` less in the hour that is paid worst."""
    study, found = Study(networks=["24_ieee_rts"]), []
    rows = paper.published("techniques").query("table == 'VII' and technique in ('PD-S', 'SM2')")
    for row in rows.to_dict("records"):
        options = {name: row[name] for name in ("technique", "reactive", "epsilon")}
        run = study.task("24_ieee_rts", 3, **pd.Series(options).dropna()).run()
        result = report(run, run.execute())
        bids = result.schedule
        hour = ((bids.price_per_mwh - bids.computed_price_per_mwh) * bids.p_mw).idxmax()
        bids = bids.assign(p_mw=bids.p_mw - kw / 1000 * (bids.index == hour))
        u = bids[["p_mw", "q_mvar"]].to_numpy() / run.day.network.base_mva
        ports = Ports.at(run.leader.ports.buses[0])
        moved = run.day.revenue(ports, u, run.day.clear(ports, u))
        found.append(
            {
                "Technique": row["technique"],
                "Bids": tables.BIDS[row["reactive"]],
                "Hour": hour,
                "Actual profit, $|Ours": result.actual_profit,
                f"Actual profit, $|With {kw:g} kW less": moved,
                "Actual profit, $|Paper": row["actual_profit"],
            }
        )
    return pd.DataFrame(found)


def headlines(study: Study) -> str:
    """The front page's verdicts and findings, in Markdown. The README repeats them."""
    near, wide = (study.stored(x, study.everywhere(search=x)) for x in ("near", "wide"))
    exact = study.stored("exact", study.everywhere(market="ac"))
    errors, gains = tables.error(near).abs(), tables.reactive_benefit(near)
    worst = near.loc[errors.idxmax()]
    wider, direct = (
        x.set_index(tables.SITE).actual_profit[tuple(worst[tables.SITE])] for x in (wide, exact)
    )
    bounds = study.stored("certified", [study.task(*site, certify=True) for site in study.sites()])
    rows = _compared().query("paper_table == 'VII'")
    family, solved = tables.families(rows), rows[rows.status == "solved"]
    seconds = tables.step_5_seconds(solved).groupby(family).median()
    missed = (100 * (solved.computed_profit / solved.tolerant_profit - 1)).abs().groupby(family)
    cliff = rows[family == "Smoothing, full"].iloc[0]
    verdicts = reference.table("verdicts")
    tabled, stated = (_counts(verdicts[(verdicts.item == TEXT) == x]) for x in (False, True))
    parts = [
        f"""1. **Is the method accurate? Yes for active bids, but not always for reactive ones.**
        At ε = 0.001, the profit that it promises for active bids is within
        {errors[~near.reactive].max():.2g} % of what the real market pays, at all
        {(~near.reactive).sum()} buses. Reactive power has a price at {near.reactive.sum()} of them,
        and with reactive bids the promise is over 1 % off at {(errors[near.reactive] > 1).sum()}.
        The worst promises {worst.computed_profit:,.0f} dollars and is paid
        {worst.actual_profit:,.0f}. A more thorough search finds a still higher promise there, and
        that is paid {wider:,.0f}.""",
        f"""2. **Do reactive bids pay? Yes, a little at most buses and a lot at a few.** They add
        {gains.gain_percent.median():.1f} % to the profit at the median bus, and on each network
        where they are paid, the generators' cost falls by more than the battery gains. But at
        {(gains.gain < -1).sum()} buses the method is misled, and they cost the battery over a
        dollar, and at worst {-gains.gain.min():,.0f}.""",
        f"""3. **Does smoothing beat the other techniques? In accuracy it beats most, but we do not
        confirm it in speed.** On the paper's 24-bus network, its promise is off by at most
        {missed.max()["Smoothing, full"]:.2g} %, if we set aside a jump in the price that we come to
        next. The few that can match it often fail. The paper's runners-up, called penalty
        techniques, are off by at least {missed.min()["Penalty"]:.2g} % in our runs. But with our
        open solver they take {seconds["Penalty"]:.0f} s at the median and smoothing
        {seconds["Smoothing, full"]:.0f} s, even after we rewrote its equations. With the equations
        as printed, the solver finishes {tables.solved(rows[family == "Smoothing, literal"])} runs
        within two minutes.""",
        f"""We reproduce {tabled[0]} of the {sum(tabled[:3])} numbers in the paper's tables that can
        be compared, and {stated[0]} of the {sum(stated[:3])} in its text. We chose how close a
        match must be, and the way to search, after our first results. This is what we add:""",
        f"""- **A tenth of the profit can hang on a solver's tolerance.** On that network the paper
        takes ε = 0.0001, and our best bid then lies under 1 kW past a jump in the price. Solved
        strictly, the market pays it {cliff.actual_profit:,.0f} dollars, and the paper reports
        {cliff.paper_actual_profit:,.0f}. If the solver may overstep each of the network's limits by
        two millionths, it pays {cliff.tolerant_profit:,.0f}. We fitted that number.""",
        f"""- **Smoothing can be fast after all.** A method of our own, which solves each hour's
        market by itself, takes {seconds["Smoothing, reduced"]:.1f} s at the median there.""",
        f"""- **Bids can be made on the real market itself.** The same method needs no simplified
        one, and turns the worst case above into a profit of {direct:,.0f} dollars.""",
        f"""- **A better schedule is hardly possible.** For active bids in the simplified market, we
        can work out a ceiling on the profit. Our most thorough search comes within 0.1 % of it at
        {(bounds.certified_gap_percent <= 0.1).sum()} of the {len(bounds)} buses.""",
    ]
    return "\n\n".join(re.sub(r" -(?=\d)", " −", " ".join(each.split())) for each in parts)


def _compared() -> pd.DataFrame:
    on_bus_3 = Study(networks=["3_lmbd", "24_ieee_rts"], buses=[3], time_limit=120, search="near")
    return on_bus_3.comparison(list(TECHNIQUES), patient=True)
