"""A digest of a user's object, which changes with its settings and with the code that it calls."""

import hashlib
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any


def code_digest(own: object) -> str:
    """It follows names into the user's modules, and not into installed packages or data files."""
    home, seen = type(own).__module__.split(".")[0], set[int]()

    def is_users(module: str) -> bool:
        package, file = module.split(".")[0], getattr(sys.modules.get(module), "__file__", None)
        installed = package in ("bilevel", *sys.stdlib_module_names) or "-packages" in (file or "")
        return package == home or not installed

    def names_in(code: CodeType) -> list[str]:
        nested = (x for each in code.co_consts if type(each) is CodeType for x in names_in(each))
        return [*code.co_names, *nested]

    def told(value: Any, names: list[str]) -> Any:
        value = getattr(value, "fget", None) or getattr(value, "__func__", value)
        if isinstance(value, dict):
            return [(repr(key), told(each, names)) for key, each in value.items()]
        if isinstance(value, list | tuple):
            return [told(each, names) for each in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(told(each, names)) for each in value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, told(value.co_consts, names)
        if isinstance(value, int | float | str | bytes | None):
            return value
        if isinstance(value, ModuleType):
            used = {x: vars(value)[x] for x in names if x in vars(value) and x != value.__name__}
            return told(used, []) if is_users(value.__name__) else value.__name__
        if not isinstance(value, type | FunctionType):
            plain = getattr(value, "to_dict", None) or getattr(value, "tolist", None)
            if plain or not is_users(type(value).__module__) or not hasattr(value, "__dict__"):
                return (
                    told(plain(), []) if plain else getattr(value, "__name__", type(value).__name__)
                )
        elif not is_users(value.__module__ or "builtins"):
            return value.__name__
        if id(value) in seen:
            return "again"
        seen.add(id(value))
        if isinstance(value, FunctionType):
            names, cells = names_in(value.__code__), value.__closure__ or ()
            used = {name: value.__globals__[name] for name in names if name in value.__globals__}
            given = value.__defaults__, value.__kwdefaults__, [x.cell_contents for x in cells]
            return told([value.__code__, used, given], names)
        parts = {
            x: each for x, each in sorted(vars(value).items()) if not x.startswith(("__", "_abc"))
        }
        return told([parts, value.__bases__ if isinstance(value, type) else type(value)], [])

    return hashlib.sha256(repr(told(own, [])).encode()).hexdigest()[:16]
