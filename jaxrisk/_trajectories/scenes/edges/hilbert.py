"""Hilbert's curve, along which neighbours in an order are neighbours in the plane."""

from typing import Any


def place_on_curve(x: Any, y: Any, is_present: Any, bits: int, xp: Any) -> Any:
    """Below 4^bits, in the square round the points that are present. The others come last."""

    def from_least(values: Any) -> Any:
        return xp.where(is_present, values - xp.where(is_present, values, xp.inf).min(), 0)

    x = from_least(x)
    y = from_least(y)
    last = 2**bits - 1
    cells_to_a_metre = last / (xp.maximum(x.max(), y.max()) + 1e-6)
    column = (x * cells_to_a_metre).astype(xp.int32)
    row = (y * cells_to_a_metre).astype(xp.int32)

    place = xp.zeros_like(column)
    is_transposed = xp.zeros_like(column)
    is_mirrored = xp.zeros_like(column)
    for bit in reversed(range(bits)):
        right = (column >> bit & 1) ^ is_mirrored
        up = (row >> bit & 1) ^ is_mirrored
        swap = is_transposed & (right ^ up)
        right ^= swap
        up ^= swap
        # The quadrants go lower left, upper left, upper right, lower right.
        place = 4 * place + ((3 * right) ^ up)
        # In the two lower ones, the curve is reflected in a diagonal.
        is_transposed ^= 1 - up
        is_mirrored ^= right & (1 - up)
    return xp.where(is_present, place, 4**bits - 1)
