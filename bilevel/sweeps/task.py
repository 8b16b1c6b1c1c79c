"""One case of a sweep: a leader, a network, a day and a method."""

import hashlib
import json
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache

from bilevel.clearing.day import Day
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset, Size, largest
from bilevel.leaders.listing import described, market_without
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import Horizon
from bilevel.method import Method
from bilevel.problem.options import Options
from bilevel.results.plain import finite
from bilevel.results.report import report
from bilevel.run import Run
from bilevel.solvers.status import Unsolved
from bilevel.sweeps import rows
from bilevel.sweeps.store import Case, Record, key_of


@dataclass(frozen=True, eq=False)
class Task(Case):
    network: Network
    assets: tuple[Asset, ...]
    method: Method
    horizon: Horizon
    labels: dict[str, str | int] = field(default_factory=dict)  # its leader's and variant's names

    @property
    def options(self) -> Options:
        return self.method.options

    @cached_property
    def inputs(self) -> Record:
        """Settings at their defaults are left out, so a new one never changes an old key."""

        def changed(settings: Storage | Options) -> Record:
            values = {f.name: getattr(settings, f.name) for f in fields(settings)}
            return {f.name: values[f.name] for f in fields(settings) if values[f.name] != f.default}

        inputs: Record = {
            "network": self.network.fingerprint,
            "profile": [each.load for each in self.horizon.markets],
            "options": changed(self.method.asked),
        }
        inputs |= {"code": code} if (code := self.method.own_code) else {}
        horizon, first = self.horizon, self.assets[0]
        inputs |= {"period_minutes": 60 * horizon.length} if horizon.length != 1 else {}
        inputs |= (
            {"probabilities": list(horizon.probabilities)} if horizon.probabilities[1:] else {}
        )
        if any(each.loads or each.available for each in horizon.markets):
            inputs["series"] = _digest([(x.load, x.loads, x.available) for x in horizon.markets])
        if any(each.draws for each in horizon.markets):
            inputs["draws"] = _digest([each.draws for each in horizon.markets])
        if horizon.reserve_offers:
            required = [each.reserve for each in horizon.markets]
            inputs["reserve"] = _digest([required, horizon.reserve_offers, horizon.reserve_hours])
        inputs |= {"foresight": list(horizon.days)} if horizon.days else {}
        places = {row: self.network.generator_at(row) + 1 for row in horizon.generator_rows}
        if any(row != place for row, place in places.items()):  # the network's digest has no rows
            inputs["generator_rows"] = [list(each) for each in places.items()]
        if self.assets[1:] or type(first) is not Storage or Size in map(type, vars(first).values()):
            # An asset's settings need not tell all that its code does. Its matrices do.
            digest = self.run().leader.portfolio.fingerprint
            return inputs | {"assets": finite(list(map(described, self.assets))), "digest": digest}
        storage = {name: float(value) for name, value in changed(first).items()}
        return inputs | {"storage": storage | {"bus": int(first.bus)}}

    @property
    def problem(self) -> Hashable:
        """Unless they are written as the paper prints them, SM1 and SM2 are the same equations."""
        if self.options.technique != "SM2" or self.options.literal:
            return self.key
        options = {name: x for name, x in self.inputs["options"].items() if name != "technique"}
        return key_of(self.inputs | {"options": options})

    def run(self) -> Run:
        """Checks the inputs against each other, and solves nothing yet."""
        day = _day(market_without(self.network, self.assets), self.horizon)
        return Run.of(self.network, day, self.assets, self.method)

    def check(self, checked: set[Hashable]) -> None:
        """Checking an asset at one bus checks it at all, but for the bus itself."""
        self.network.position(self.assets[0].bus)
        market_without(self.network, self.assets)
        code = self.method.own_code.values()
        if (
            alike := (self.network.name, self.options, *code, *self.labels.values())
        ) not in checked:
            run = self.run()
            if code:  # what it builds is checked as it is built
                with suppress(Unsolved):
                    run.check_model()
            checked.add(alike)

    def solve(self) -> Record:
        run = self.run()
        return report(run, run.execute()).to_dict()

    def adopted(self, record: Record) -> Record:
        first, result = self.assets[0], record["result"]
        words = rows.described(self.network, self.horizon) | self.labels
        words["market"] = self.options.market  # a baseline's inputs may name another
        if isinstance(first, Storage) and type(first) is not Storage:
            words |= finite({name: largest(value) for name, value in vars(first).items()})
        if "options" in result:
            result = result | {"options": result["options"] | {"technique": self.options.technique}}
        own = {"case": self.network.name, "inputs": self.inputs, "described": words}
        return record | own | {"result": result}

    def row(self, record: Record) -> Record:
        return rows.row_of(self.adopted(record))


def _digest(values: list) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]


@lru_cache(maxsize=1)
def _day(network: Network, horizon: Horizon) -> Day:
    return Day(network, horizon)
