"""Sending: the spool goes to the broker, and stays until the receivers confirm it."""
