"""What `hyperweir demo` runs beside the daemon."""
