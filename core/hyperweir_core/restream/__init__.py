"""Further passes over a hypergraph that can be read again."""
