"""Public names that a sub-package exports although a layer above it defines them."""

import importlib
from collections.abc import Callable, Collection
from typing import Any


def aliases(package: str, names: Collection[str]) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which finds these names among the top-level package's."""

    def look_up(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(package.partition(".")[0]), name)

    return look_up
