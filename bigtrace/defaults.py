"""The default of each setting. The command line shows them without importing anything heavy."""

TOL = 1e-5
GEOMETRY = "balanced"
GEOMETRIES = ("balanced", "polar")
RANK_START = 0
SEED = 0
# None adds up events and counts, and otherwise keeps the last value of a pair.
DUPLICATES = None
HELD_OUT_SHARE = 0.1
# From one λ of a path to the next.
RATIO = 0.95
# Seconds between checkpoints.
CHECKPOINT_PERIOD = 60.0
