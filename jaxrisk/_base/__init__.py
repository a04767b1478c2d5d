"""Validation, array conversion, pytrees, compiler workarounds and extras.

Nothing here knows of vehicles.
"""
