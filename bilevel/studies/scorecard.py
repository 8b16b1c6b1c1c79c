"""Each published cell and numeric claim of the paper, judged against our results."""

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
        every = pd.concat([every, self.claimed.assign(item="Claims in the text")])
        counts = pd.crosstab(every.item, every.verdict).reindex(every.item.unique())
        counts = counts.reindex(columns=list(VERDICTS), fill_value=0).rename(columns=VERDICTS)
        return counts.assign(Total=counts.sum(axis=1)).reset_index(names="Item")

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
            f"can show why {shown} differ, and **{unknown} differ for a reason that we do not "
            "know**."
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
    """The front page's findings, as a Markdown list. The README repeats it."""
    sweep, verdicts = study.stored("sweep", study.everywhere()), reference.table("verdicts")
    errors, worst = (
        tables.error(sweep).abs(),
        sweep.loc[(sweep.computed_profit - sweep.actual_profit).idxmax()],
    )
    exact = study.stored("exact", study.everywhere(market="ac")).set_index(tables.SITE)
    mended = exact.actual_profit[tuple(worst[tables.SITE])]
    bounds = study.stored("certified", [study.task(*site, certify=True) for site in study.sites()])
    smoothed = _compared().query("paper_table == 'VII' and technique in ('SM1', 'SM2')")
    printed, polynomial = (
        smoothed.query("literal"),
        smoothed.query("not literal and engine == 'full'"),
    )
    runs, surveyed = study.benchmark(), study.survey()
    timed = runs[(runs.case == "118_ieee") & (runs["mode"] == "exact active")]
    met, shown, unknown, untested = _counts(verdicts)
    findings = [
        f"""**Most of the paper's numbers come out again.** We reproduce {met} of the
        {len(verdicts)} figures in its tables, with tolerances and a search that we chose after our
        first results. Another {shown} differ for a cause that an experiment supports, {unknown}
        differ for a cause that we do not know, and {untested} cannot be compared.""",
        f"""**The form of the equations matters to an open solver.** Given the paper's smoothing
        equations as they are printed, Ipopt solves {tables.solved(printed)} problems on 24 buses
        in two minutes each. Given the same conditions as polynomials, it solves
        {tables.solved(polynomial)}. With more smoothing and 15 minutes each, that form solves
        {tables.solved(study.engines())} cases, two on each of the paper's networks.""",
        f"""**The promised profit usually comes true, but not always.** With our default search, the
        paper's algorithm misjudges its profit by {errors.median():.2g} % at the median of
        {len(sweep)} cases. With active bids it is never off by more than
        {errors[~sweep.reactive].max():.2g} %, but with reactive ones it is off by over 1 % in
        {(errors[sweep.reactive] > 1).sum()} of {sweep.reactive.sum()}. The worst case promises
        {worst.computed_profit:,.0f} dollars and is paid {worst.actual_profit:,.0f}. Bidding on the
        exact AC market instead, it is paid {mended:,.0f}.""",
        f"""**For the paper's battery, a better schedule is hardly possible.** With active power
        only and our default search, a bound shows that nothing earns 0.1 % more in the paper's
        convex market, at {(bounds.certified_gap_percent <= 0.1).sum()} of {len(bounds)} buses.""",
        f"""**A day's bids take seconds.** On 118 buses and the exact market, active bids take
        {timed.total_seconds.median():.1f} s at the median of {len(timed)} buses, on one core. Ipopt
        needs {timed.ac_day_seconds.median():.1f} s just to clear those 24 hours, each from scratch,
        which is slower than our own clearing. Without the search for higher peaks, the library
        solves {tables.solved(surveyed)} public test cases, at one random bus each. They are
        PGLib's {(surveyed.variant == "typical").sum()} networks of up to 1,000 buses, in three
        variants. In {surveyed.lowest.count()} cases we had to raise the night's load for the market
        to clear.""",
    ]
    return "\n".join(f"- {' '.join(each.split())}" for each in findings).replace(" -", " −")


def _compared() -> pd.DataFrame:
    on_bus_3 = Study(networks=["3_lmbd", "24_ieee_rts"], buses=[3], time_limit=120, search="near")
    return on_bus_3.comparison(list(TECHNIQUES), patient=True)
