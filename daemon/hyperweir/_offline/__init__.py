"""Hypergraphs in files and arrays: reading, partitioning and evaluating, mostly with numpy."""
