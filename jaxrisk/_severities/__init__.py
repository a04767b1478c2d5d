"""Severities say how bad a contact of each circle pair is. They know nothing of how likely it is."""
