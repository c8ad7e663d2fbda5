"""The state directory: what is kept, and how it is opened again."""
