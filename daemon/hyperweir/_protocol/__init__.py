"""What gateways, receivers and commands must agree on. Nothing here does I/O."""
