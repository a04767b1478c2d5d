"""A first-order surrogate for the first contact, which an optimiser can steer by."""
