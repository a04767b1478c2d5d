"""Severities say how bad a contact of each circle pair is, and nothing of how likely it is."""
