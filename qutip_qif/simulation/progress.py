"""The progress bar."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def track(items: Iterable[T], total: int, progress: bool | None) -> Iterable[T]:
    """Show a bar always (True), never (False), or once a run has taken two seconds (None)."""
    if progress is False or (progress is None and total == 1):
        return items
    from tqdm.auto import tqdm

    return tqdm(items, total=total, delay=0 if progress else 2, leave=bool(progress))
