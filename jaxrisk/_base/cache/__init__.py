"""Keeping compiled programs on disk.

JAX's own cache finds a program by its traced form, so each process must trace it again. Our large
programs are therefore also kept under `keys` that need no tracing. `programs` reads and writes
them, `folders` says where, and `enabling` turns both caches on.
"""
