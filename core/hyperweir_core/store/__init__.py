"""The index of a receiver's store."""
