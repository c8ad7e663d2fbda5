"""The algorithm `weir`: its rule, its table of nets, and the engine that joins them."""
