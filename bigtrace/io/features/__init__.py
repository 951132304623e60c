"""The user's tables of facts about rows or columns, as a few orthogonal columns of numbers.

`table` reads a source and `identify` finds its ids. `choose` decides what each other column holds,
`codings` turns its cells into numbers, and `encoder` keeps their leading principal components.
"""

from bigtrace.io.features.encoder import FeatureEncoder
from bigtrace.io.features.table import FeatureTable, read_features

__all__ = ["FeatureEncoder", "FeatureTable", "read_features"]
