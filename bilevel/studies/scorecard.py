"""Each table and numeric claim of the paper, judged against our results."""

import pandas as pd

from bilevel.markets.day import profit_of
from bilevel.report import report
from bilevel.studies import benchmark, paper, tables
from bilevel.studies.display import short
from bilevel.studies.study import Study
from bilevel.techniques import TECHNIQUES

COLUMNS = ["Item", "Cell", "Ours", "Paper", "Tolerance", "Agrees"]


def _within(ours: pd.Series, theirs: pd.Series, percent: float) -> pd.Series:
    return (ours - theirs).abs() <= percent / 100 * theirs.abs()


def _cells(
    item: str, cell: object, ours: pd.Series, theirs: pd.Series, percent: float
) -> pd.DataFrame:
    figures = item, cell, ours, theirs, f"{percent:g} %", _within(ours, theirs, percent)
    return pd.DataFrame(dict(zip(COLUMNS, figures))).dropna(subset="Paper")


def _site(rows: pd.DataFrame) -> pd.Series:
    return rows.case + " bus " + rows.bus.astype(str) + ", " + rows.reactive.map(tables.BIDS)


class Scorecard:
    def __init__(self, jobs: int | None = None) -> None:
        self.study = study = Study(networks=paper.NETWORKS, epsilon=1e-3, jobs=jobs)
        self.small = Study(networks=["3_lmbd", "5_pjm"], jobs=jobs).accuracy()
        self.sweep = study.stored("sweep", study.everywhere())
        self.refined = study.stored("refined", study.everywhere(refine=True))
        compared = Study(networks=["3_lmbd", "24_ieee_rts"], buses=[3], time_limit=120, jobs=jobs)
        self.compared = compared.comparison(list(TECHNIQUES))
        # The paper iterates again on its worst case of each kind.
        worst = [("30_ieee", 26, False), ("30_fsr", 9, True)]
        self.again = study.live(study.task(c, bus, reactive=q, iterations=2) for c, bus, q in worst)
        self.rows = pd.concat([self.small, self.sweep, self.refined, self.compared, self.again])
        self.cells = pd.concat([*self._accuracy(), *self._statistics(), *self._techniques()])

    def _accuracy(self) -> list[pd.DataFrame]:
        found = []
        for (table, cpsota), rows in self.small.groupby(
            ["paper_table", self.small.model == "CPSOTA"]
        ):
            item = f"Table {table}, {'CPSOTA' if cpsota else 'other models, computed'}"
            percent = 0.05 if table == "III" else 0.01 if cpsota else 0.1
            for kind in ("computed", "actual") if cpsota else ("computed",):
                for name in (f"{kind}_profit", f"{kind}_expenses"):
                    cell = _site(rows) + ", " + rows.model + ", " + name.replace("_", " ")
                    found.append(_cells(item, cell, rows[name], rows[f"paper_{name}"], percent))
        return found

    def _statistics(self) -> list[pd.DataFrame]:
        found = []
        for what in ("profit", "expenses"):
            for bids, rows in tables.error_statistics(self.sweep, what).groupby("Bids"):
                for name in ("Median", "Mean", "Max"):
                    ours, theirs = rows[f"{name}, %|Ours"], rows[f"{name}, %|Paper"]
                    cell = rows.Network + f", {name.lower()} error in {what}"
                    cells = _cells(f"Table IV, {bids}", cell, ours, theirs, 0)
                    agrees = (ours / theirs).between(1 / 3, 3)
                    found.append(cells.assign(Tolerance="a factor of 3", Agrees=agrees))
        theirs = paper.published("ratios").set_index("case").ratio
        for item, rows in (("Table V", self.sweep), ("Table V, refined", self.refined)):
            ours = tables.ratios(tables.reactive_benefit(rows))[theirs.index]
            found.append(_cells(item, theirs.index, ours, theirs, 5))
        return found

    def _techniques(self) -> list[pd.DataFrame]:
        found = []
        for table, rows in self.compared.groupby("paper_table"):
            cell = _site(rows) + ", " + pd.Series(tables.labels(rows), rows.index)
            for kind in ("computed", "actual"):
                ours, theirs = rows[f"{kind}_profit"], rows[f"paper_{kind}_profit"]
                found.append(_cells(f"Table {table}, {kind} profit", cell, ours, theirs, 0.1))
        return found

    @property
    def tables(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "Item": item,
                "Tolerance": cells.Tolerance.iloc[0],
                "Cells within it": f"{cells.Agrees.sum()} of {len(cells)}",
                "Verdict": "agrees" if cells.Agrees.all() else "differs",
            }
            for item, cells in self.cells.groupby("Item", sort=False)
        )

    @property
    def misses(self) -> pd.DataFrame:
        missed = self.cells[~self.cells.Agrees]
        figures = {name: missed[name].map(_figure) for name in ("Ours", "Paper")}
        return pd.DataFrame({"Cell": missed.Item + ": " + missed.Cell, **figures})

    def _claimed(self) -> dict[str, float]:
        """Our figure for each row of the published claims."""
        sweep, benefit = self.sweep, tables.reactive_benefit(self.sweep)
        profit, expenses = (tables.error(sweep, what).abs() for what in ("profit", "expenses"))
        gains = benefit.set_index(["case", "bus"]).gain_percent
        top, top_refined = _top_gains(sweep), _top_gains(self.refined)
        timed = self.compared.query("paper_table == 'VII' and asked_engine == 'full'")
        seconds = (
            tables.step_5_seconds(timed).groupby([timed.technique.str[:2], timed.reactive]).mean()
        )
        other_steps = sweep.seconds_total - tables.step_5_seconds(sweep)
        return {
            "active_cases": (~sweep.reactive).sum(),
            "reactive_cases": sweep.reactive.sum(),
            "active_profit": profit[~sweep.reactive].max(),
            "active_expenses": expenses[~sweep.reactive].max(),
            "active_profit_again": tables.error(self.again).abs()[0],
            "active_expenses_again": tables.error(self.again, "expenses").abs()[0],
            "reactive_profit": profit.max(),
            "reactive_expenses": expenses.max(),
            "reactive_profit_fsr": profit[(sweep.case == "30_fsr")].max(),
            "reactive_profit_again": tables.error(self.again).abs()[1],
            "reactive_expenses_again": tables.error(self.again, "expenses").abs()[1],
            "networks_over_1": sweep.case[profit >= 1].nunique(),
            "table_3": tables.error(self.small[self.small.paper_table == "III"]).abs().max(),
            "duality_gap": sweep.duality_gap_percent.max(),
            **{f"gain_5_pjm_{bus}": gains["5_pjm", bus] for bus in (1, 2, 3)},
            "gain_39_epri_30": gains["39_epri", 30],
            "top_gain_low": top.min(),
            "top_gain_low_refined": top_refined.min(),
            "top_gain_high": top.max(),
            "usual_gain": gains.median(),
            "dearer_buses": (benefit.saving[benefit.case == "30_fsr"] < 0).sum(),
            "smoothing_seconds": seconds["SM"].mean(),
            "penalty_over_smoothing": seconds["PF", True] / seconds["SM", True],
            "other_steps_seconds": other_steps[sweep.case == "57_ieee"].median(),
        }

    @property
    def claims(self) -> pd.DataFrame:
        """A claim without a tolerance is an upper limit, with room for its rounding."""
        claims = paper.published("claims")
        ours, limit = claims.claim.map(self._claimed()), claims.percent.isna()
        agrees = (ours <= 1.05 * claims.value).where(
            limit, _within(ours, claims.value, claims.percent)
        )
        return pd.DataFrame(
            {
                "Claim": claims.text,
                "Ours": ours.map(_figure),
                "Paper": claims.value.map("{:g}".format),
                "Tolerance": claims.percent.map("{:g} %".format).mask(limit, "at most 5 % over"),
                "Verdict": agrees.map({True: "agrees", False: "differs"}),
            }
        ).set_axis(claims.claim)

    def explain(self, reasons: dict[tuple[str, ...], str]) -> str:
        """The reasons for the items and claims that differ, as a Markdown list. None is hidden."""
        verdicts = pd.concat([self.tables.set_index("Item").Verdict, self.claims.Verdict])
        differing = set(verdicts.index[verdicts == "differs"])
        lines = [text for names, text in reasons.items() if differing & set(names)]
        lines += [f"**{name}:** not explained." for name in sorted(differing.difference(*reasons))]
        return "\n".join(f"- {' '.join(line.split())}" for line in lines)

    @property
    def summary(self) -> str:
        claims = self.claims.Verdict == "agrees"
        return (
            f"**{self.cells.Agrees.sum()} of {len(self.cells)} table cells** and "
            f"**{claims.sum()} of {len(claims)} claims** are within their tolerance."
        )


def _top_gains(sweep: pd.DataFrame) -> pd.Series:
    """On the three networks that the paper names, without the bus that it calls an outlier."""
    gains = tables.reactive_benefit(sweep).set_index(["case", "bus"]).gain_percent
    return gains.drop(("39_epri", 30)).groupby("case").max()[["5_pjm", "39_epri", "57_ieee"]]


def _figure(value: float) -> str:
    if pd.isna(value):
        return "no schedule"
    if value == round(value):
        return f"{value:,.0f}"
    return f"{value:,.2f}" if abs(value) >= 100 else short(value)


def off_the_cliff(kw: float) -> pd.DataFrame:
    """Rows of Table VII, cleared again with `kw` less in the hour that is paid worst."""
    study, found = Study(networks=["24_ieee_rts"]), []
    rows = paper.published("techniques").query("table == 'VII' and technique in ('PD-S', 'SM2')")
    for row in rows.to_dict("records"):
        options = {name: row[name] for name in ("technique", "reactive", "epsilon")}
        run = study.task("24_ieee_rts", 3, **pd.Series(options).dropna()).run()
        result = report(run.execute())
        bids = result.schedule
        hour = ((bids.price_per_mwh - bids.computed_price_per_mwh) * bids.p_mw).idxmax()
        bids = bids.assign(p_mw=bids.p_mw - kw / 1000 * (bids.index == hour))
        u = bids[["p_mw", "q_mvar"]].to_numpy() / run.day.network.base_mva
        moved = profit_of(run.bus, u, run.day.clear(run.bus, u))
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
    """The front page's findings, as a Markdown list."""
    sweep = study.stored("sweep", study.everywhere())
    refined = study.stored("refined", study.everywhere(refine=True))
    bounds = study.stored("certified", [study.task(*site, certify=True) for site in study.sites()])
    errors, gain = tables.error(sweep).abs(), tables.refinement_gain(refined)
    speed = benchmark.speed(study.benchmark()).set_index("Network")
    local = (bounds.certified_gap_percent <= 0.1) & ~bounds.improved_by_certificate.eq(True)
    return f"""
- **The method works with open solvers.** On the paper's nine networks, {tables.solved(sweep)}
  cases were solved. The median error in profit is {short(errors.median())} %.
- **It can be fast.** The optimisation takes {short(speed["Steps 3–5, s"]["24_ieee_rts"])} s on 24
  buses, and a whole solve on 1354 buses takes {short(speed["Whole solve, s"]["1354_pegase"])} s.
- **Its schedules do not always hold.** In {(errors > 1).sum()} cases the exact market pays over 1 %
  more or less than was computed. Refining against that market raises the profit by over 1 % in
  {(gain > 1).sum()} cases.
- **Its local optima are all but global.** With active-only bids, {local.sum()} of {len(bounds)}
  are certified to be within 0.1 % of the convex model's best.
"""
