"""What the commands use to talk to gateways and receivers."""
