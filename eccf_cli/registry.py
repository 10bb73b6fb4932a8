"""A table of interchangeable parts, whose names can be listed without importing any of them."""

import importlib
from collections.abc import Iterator, Mapping
from typing import TypeVar

X = TypeVar("X")


class Registry(Mapping[str, X]):
    """Maps a name to the object at `module.attribute` inside a package.

    `eccf --help` lists the names, and must not wait for numba and pandas to load.
    """

    def __init__(self, package: str, places: Mapping[str, str]) -> None:
        self._package = package
        self._places = places

    def __getitem__(self, name: str) -> X:
        module, _, attribute = self._places[name].rpartition(".")
        return getattr(importlib.import_module(f"{self._package}.{module}"), attribute)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
