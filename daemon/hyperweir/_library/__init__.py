"""`Partitioner`, and what builds it."""
