"""Scanners for hypergraph files."""
