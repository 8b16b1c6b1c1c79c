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
    twin, shared = _twin(len(block.periods), built), dict[str, Any]()
    for component in block.component_objects(pyo.Var):
        if not component.local_name.startswith("_") and not _is_by_period(block, component, twin):
            shared |= {name_in(block, x): x for x in component.values() if not x.fixed}
    return shared


def _twin(count: int, built: Callable[[int], Any]) -> Any:
    """The asset's block for a longer or else a shorter day. None if its data fit neither."""
    for periods in (2 * count + 4, count - 1):
        with suppress(Exception):
            return built(periods)
    return None


def _is_by_period(block: Any, component: Any, twin: Any) -> bool:
    axes = list(_axes(block, component))
    if any(axis is block.periods or axis is block.reactive_periods for axis in axes):
        return True
    if _differs(block, component, twin):
        return True
    whole_numbers = [axis for axis in axes if all(type(i) is int for i in axis)]
    if any(len(axis) >= max(2, len(block.periods) - 1) for axis in whole_numbers):
        raise InputError(
            f"the variable {name_in(block, component)} may run over the periods, or be sizes that "
            "the days share; index it by model.periods, or else by names"
        )
    return False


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
