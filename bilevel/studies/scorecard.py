"""Each published cell and numeric claim of the paper, judged against our results."""

import pandas as pd

from bilevel.markets.horizon import Ports
from bilevel.report import result_of
from bilevel.studies import benchmark, causes, cells, paper, tables
from bilevel.studies.cells import MET, SHOWN, UNKNOWN
from bilevel.studies.claims import claims
from bilevel.studies.display import figure_of, short
from bilevel.studies.study import Study
from bilevel.techniques import TECHNIQUES

VERDICTS = {MET: "Met", SHOWN: "Differs|Cause shown", UNKNOWN: "Differs|Cause unknown"}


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
        on_bus_3 = study(["3_lmbd", "24_ieee_rts"], buses=[3], time_limit=120)
        self.compared = on_bus_3.comparison(list(TECHNIQUES))
        # The paper iterates again on its worst case of each kind.
        worst = [("30_ieee", 26, False), ("30_fsr", 9, True)]
        again = near.live(near.task(c, bus, reactive=q, iterations=2) for c, bus, q in worst)
        self.rows = pd.concat([self.small, self.sweep, self.compared, again])
        self.cells = pd.DataFrame(
            [
                *cells.accuracy(self.small, small),
                *cells.statistics(sweeps),
                *cells.techniques(self.compared),
            ]
        )
        self.claimed = pd.DataFrame(claims(sweeps, self.small, again, self.compared))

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
        differing = set(pd.concat([self.cells, self.claimed]).query("verdict != @MET").item)
        fitting = [
            text
            for names, text in reasons.items()
            if differing & {name.split(",")[0] for name in names}
        ]
        return "\n".join(f"- {' '.join(text.split())}" for text in fitting)

    @property
    def summary(self) -> str:
        def counted(rows: pd.DataFrame, what: str) -> str:
            met, shown, unknown = ((rows.verdict == verdict).sum() for verdict in VERDICTS)
            return (
                f"Of {len(rows)} {what}, **{met} are met**, {shown} differ for a cause that we "
                f"show, and **{unknown} ({100 * unknown / len(rows):.1f} %) differ for a cause "
                "that we do not know**."
            )

        return f"{counted(self.cells, 'published cells')} {counted(self.claimed, 'claims')}"


def _listed(rows: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Figure": (rows.item + ": " + rows.cell).str.removeprefix(": "),
        "Ours": rows.ours.map(figure_of),
        "Paper": rows.paper.map(figure_of),
        "Within": rows.allowed.map(short).where(rows.allowed.notna()),
        "Verdict": rows.verdict,
    }
    if rows.cause.any():
        columns["Cause and evidence"] = (rows.cause + ": " + rows.evidence).where(rows.cause != "")
    return pd.DataFrame(columns)


def off_the_cliff(kw: float) -> pd.DataFrame:
    """Rows of Table VII, cleared again with `kw` less in the hour that is paid worst."""
    study, found = Study(networks=["24_ieee_rts"]), []
    rows = paper.published("techniques").query("table == 'VII' and technique in ('PD-S', 'SM2')")
    for row in rows.to_dict("records"):
        options = {name: row[name] for name in ("technique", "reactive", "epsilon")}
        run = study.task("24_ieee_rts", 3, **pd.Series(options).dropna()).run()
        result = result_of(run)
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
    near = study.stored("near", study.everywhere(search="near"))
    wide = study.stored("sweep", study.everywhere())
    both = pd.concat([near, wide], ignore_index=True)
    refined = study.stored("refined", study.everywhere(refine=True))
    bounds = study.stored("certified", [study.task(*site, certify=True) for site in study.sites()])
    errors, gain = tables.error(near).abs(), tables.refinement_gain(refined)
    worst = both.loc[(both.computed_profit - both.actual_profit).idxmax()]
    mended = refined.set_index(tables.SITE).actual_profit[tuple(worst[tables.SITE])]
    engines, runs = study.engines(), study.benchmark()
    full = benchmark.against(runs, "full", "reactive").set_index("case").loc["24_ieee_rts"]
    methods, surveyed = benchmark.methods(runs).set_index("Network"), study.survey()
    largest, days = methods.iloc[-1], methods["Exact market|Median"].max()
    local = (bounds.certified_gap_percent <= 0.1) & ~bounds.improved_by_certificate.eq(True)
    findings = [
        f"""**The method works with open solvers.** Our own reduced engine solves
        {tables.solved(near)} cases on the paper's nine networks, with a median error in profit of
        {errors.median():.2g} %. The paper's full model, in Pyomo and Ipopt, solves
        {tables.solved(engines)} sampled cases.""",
        f"""**Its schedules do not always hold.** The error is over 1 % in {(errors > 1).sum()}
        cases when we start the search as the paper does, and in
        {(tables.error(wide).abs() > 1).sum()} with our default.
        The worst, at bus {worst.bus} of `{worst.case}`, computes
        {worst.computed_profit:,.0f} dollars and is paid {worst.actual_profit:,.0f}. Refined against
        the exact market, it is paid {mended:,.0f}; refinement gains over 1 % in {(gain > 1).sum()}
        cases.""",
        f"""**Its local optima are all but global.** With active-only bids, {local.sum()} of
        {len(bounds)} are certified to be within 0.1 % of the convex model's best.""",
        f"""**It can be fast.** On 24 buses the reduced engine takes
        {short(full.step_5_seconds_plain)} s and the full model {full.step_5_seconds:.0f} s. Bidding
        straight on the exact market takes up to about {days:.1f} times as long as clearing that
        market for the day, at the median of each network timed, and
        {largest["Exact market|Seconds"]:.0f} s on `{largest.name}`. It solves
        {tables.solved(surveyed)} PGLib cases of up to 1,000 buses, at one random bus each.""",
    ]
    return "\n".join(f"- {' '.join(each.split())}" for each in findings).replace(" -", " −")
