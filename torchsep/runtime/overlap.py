"""Run a loop's input or output in a thread, beside its work."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
DEPTH = 2


def ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """Yield the same items, none of them None, with the next few made in a thread."""
    source = iter(items)
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, source, None) for _ in range(DEPTH))
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, source, None))
            yield item


@contextmanager
def behind(take: Callable[[Item], None]) -> Iterator[Callable[[Item], None]]:
    """Yield a function that hands items to `take` in a thread. Its errors come back here."""
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as thread:

        def hand_over(item: Item) -> None:
            pending.append(thread.submit(take, item))
            if len(pending) > DEPTH:
                pending.popleft().result()

        yield hand_over
        for future in pending:
            future.result()
