"""The near misses in a recording."""
