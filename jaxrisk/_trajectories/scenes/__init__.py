"""Whole scenes: the gaps between boxes, those to a road's edges, and all pairs of road users."""
