"""The algorithms of the paper, and the random baseline. Each is a subclass of `Engine`."""
