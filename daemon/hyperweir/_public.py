"""Lets the public classes pickle under their public names."""

from typing import TypeVar

T = TypeVar("T", bound=type)


def public(kind: T) -> T:
    """A pickle then names `hyperweir`, and still loads when the class moves to another module."""
    kind.__module__ = "hyperweir"
    return kind
