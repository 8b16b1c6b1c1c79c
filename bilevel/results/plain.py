"""Results as plain values, for JSON."""

import math
from typing import Any

FORMAT_VERSION = 1


def finite(value: Any) -> Any:
    """Python's own types throughout, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [finite(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
