"""One algorithm a module, each a subclass of `Engine`."""
