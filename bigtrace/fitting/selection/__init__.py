"""Choosing settings by a metric on held-out data."""
