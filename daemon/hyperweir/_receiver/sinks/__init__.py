"""Where a receiver puts its records."""
