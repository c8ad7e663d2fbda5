"""From records to spool rows, and from rows to messages."""
