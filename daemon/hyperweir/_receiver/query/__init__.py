"""What a receiver says of its store, and how it answers questions about it."""
