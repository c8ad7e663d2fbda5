"""Hypergraphs in files and arrays: reading, partitioning and evaluating. Needs numpy."""
