"""Data larger than memory, and clusters. Run `python -m benchmarks.scale --help`."""
