"""The long side of a problem, cut into shards that own their rows of every array."""
