"""Checks of named options, counts and optional dependencies."""

import difflib
import importlib
import numbers
from collections.abc import Collection
from types import ModuleType


def require_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.{hint}"
    )


def require_count(value: object, name: str, least: int = 1) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install torch_snm[{extra}]."
        ) from error
