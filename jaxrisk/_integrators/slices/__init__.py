"""Exact integrals along parallel lines, for any state and any size."""
