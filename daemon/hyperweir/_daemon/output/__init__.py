"""What goes to the broker: records, stats and reports."""
