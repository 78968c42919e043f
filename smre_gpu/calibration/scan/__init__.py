"""Faults of the scan: finding each from the data, and undoing it when asked."""
