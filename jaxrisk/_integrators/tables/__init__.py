"""Precomputed tables for circles: the fast path for broad states."""
