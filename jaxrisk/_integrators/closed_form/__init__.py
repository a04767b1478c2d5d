"""Rectangles: a closed form over position, at Gauss nodes over the heading."""
