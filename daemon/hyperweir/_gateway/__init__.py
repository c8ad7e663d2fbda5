"""The daemon: sources, intake, the store and the publisher, turned by one loop."""
