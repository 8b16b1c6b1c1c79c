"""Clear many exact markets on several cores. Ipopt's linear solver needs a process for each."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, lru_cache
from weakref import finalize

import numpy as np

from bilevel.clearing.exact import Clearing, ExactMarket, Order
from bilevel.grid.network import Network
from bilevel.runtime.cores import cores_for
from bilevel.runtime.worker import Lost, Worker

# Each process compiles the market and makes flat starts of its own, so few markets need few.
MARKETS_EACH = 4


class ParallelMarket:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._workers = [Worker() for _ in range(cores_for(len(network.buses)) - 1)]
        for worker in self._workers:
            finalize(self, worker.close)

    @cached_property
    def market(self) -> ExactMarket:
        return ExactMarket(self.network)

    def clear_all(self, orders: Sequence[Order]) -> list[Clearing]:
        workers = self._workers[: max(0, len(orders) // MARKETS_EACH - 1)]
        if not workers:
            return self.market.clear_all(orders)
        rising = np.argsort([order.conditions.load for order in orders], kind="stable")
        own, *shares = ([orders[n] for n in ns] for ns in np.array_split(rising, len(workers) + 1))
        with ThreadPoolExecutor(len(workers)) as pool:
            jobs = [
                pool.submit(worker.call, _clear_all, self.network, share, timeout=np.inf)
                for worker, share in zip(workers, shares)
            ]
            try:
                found = self.market.clear_all(own)
                found += [x for job, share in zip(jobs, shares) for x in self._of(job, share)]
            except BaseException:  # leaving the pool would wait for them
                for worker in workers:
                    worker.close()
                raise
        return [found[k] for k in np.argsort(rising)]

    def _of(self, job: Future, share: list[Order]) -> list[Clearing]:
        try:
            return job.result()
        except Lost:  # for lack of memory, say
            return self.market.clear_all(share)


_market = lru_cache(maxsize=1)(ExactMarket)


def _clear_all(network: Network, orders: list[Order]) -> list[Clearing]:
    return _market(network).clear_all(orders)
