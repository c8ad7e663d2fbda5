"""A receiver's store: its files, what it says of them, and how it answers `query`."""
