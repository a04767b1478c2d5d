"""Tables that are named tuples of columns."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

_Table = TypeVar("_Table", bound=tuple)


def joined(tables: Sequence[_Table]) -> _Table:
    """One table with the rows of all, in their order. There must be at least one."""
    columns = zip(*tables, strict=True)
    return type(tables[0])(*(np.concatenate(column) for column in columns))
