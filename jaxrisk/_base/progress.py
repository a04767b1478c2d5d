"""Progress bars."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax

from jaxrisk._base.extras import require_extra

Item = TypeVar("Item")


def counted(items: Sequence[Item], progress: bool, unit: str) -> Iterable[Item]:
    """The items, with a progress bar if one is asked for. Only the first process draws it."""
    if not progress:
        return items
    require_extra("progress", "tqdm")
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit, disable=jax.process_index() > 0)
