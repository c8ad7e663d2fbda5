"""The compiled core of hyperweir. It does no I/O and reads no clock.

Everything here is private: programs use `hyperweir.Partitioner`.
"""
