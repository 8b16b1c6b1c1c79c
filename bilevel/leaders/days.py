"""Which of an asset's variables the days share, when each has a schedule of its own."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo

from bilevel.conic.admission import name_in
from bilevel.errors import InputError


def shared_by_days(block: Any, built: Callable[[int], Any]) -> dict[str, Any]:
    """Its free variables, by name, that do not run over the periods.

    A variable does if it has `model.periods` in its index, or if it has another size when the asset
    is `built` for another number of periods.
    """
    count, other, shared = len(block.periods), None, dict[str, Any]()
    for periods in (2 * count + 4, count - 1):
        with suppress(Exception):  # its data may cover just one day
            other = built(periods) if other is None else other
    for component in block.component_objects(pyo.Var):
        name, axes = name_in(block, component), list(_axes(block, component))
        by_period = any(axis is block.periods or axis is block.reactive_periods for axis in axes)
        if component.local_name.startswith("_") or by_period or _differs(block, component, other):
            continue
        if any(len(x) >= max(2, count - 1) and all(type(i) is int for i in x) for x in axes):
            raise InputError(
                f"the variable {name} may run over the periods, or be sizes that the days share; "
                "index it by model.periods, or else by names"
            )
        shared |= {name_in(block, x): x for x in component.values() if not x.fixed}
    return shared


def _nesting(block: Any, component: Any) -> Iterator[Any]:
    """The component, and each block that holds it."""
    while component is not block.parent_component():
        yield component
        component = component.parent_block().parent_component()


def _axes(block: Any, component: Any) -> Iterator[Any]:
    for each in filter(lambda x: x.is_indexed(), _nesting(block, component)):
        for subset in each.index_set().subsets():
            yield from [subset] if subset.dimen == 1 else map(set, zip(*subset))


def _differs(block: Any, component: Any, other: Any) -> bool:
    twins = ((x, other.find_component(name_in(block, x))) for x in _nesting(block, component))
    return other is not None and any(twin is None or len(twin) != len(x) for x, twin in twins)
