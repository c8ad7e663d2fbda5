"""Stored records as JSON lines: indexing, scanning and sorting them, and turning them into rows."""
