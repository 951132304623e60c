"""The HTTP service behind `bigtrace serve`. Its modules need the `serve` extra."""
