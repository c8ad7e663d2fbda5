"""Vertices that come again: their places, their traffic, and when they move."""
