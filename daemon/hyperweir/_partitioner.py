"""Pickles from earlier releases name this module."""

from hyperweir._library.partitioner import Partitioner

__all__ = ["Partitioner"]
