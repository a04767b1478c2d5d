"""The search for the best plan. `search` runs the five stages, and each has a file."""
