"""The module path under which imputers of the first pickle format name their classes."""
