"""The other end of the broker: receiving, sending and watching."""
