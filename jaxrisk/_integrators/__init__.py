"""Integrators turn the law of the object's pose, seen from the ego, into pair shares."""
