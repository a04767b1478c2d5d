"""A road's edges: `segments` lays them out on the host, and `search` finds the nearest."""
