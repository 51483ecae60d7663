"""Groups the changes that one call makes to a network, so that Quench follows them once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .errors import QuenchError, blame


class Changes:
    """Calls `update` after each outermost change. Changes from several threads take turns."""

    def __init__(self, update: Callable[[], None] = lambda: None):
        self._update = update
        self._lock = threading.RLock()
        self._depth = 0

    @contextmanager
    def hold(self) -> Iterator[bool]:
        """Keeps changes from being followed, and yields whether no other block does so already."""
        with self._lock:
            self._depth += 1
            try:
                yield self._depth == 1
            finally:
                self._depth -= 1

    @contextmanager
    def change(self, undo: Callable[[], object] | None = None) -> Iterator[None]:
        """Wraps a change. If Quench refuses the result, `undo` takes the change back."""
        with self.hold() as is_outermost, blame():
            yield
            if not is_outermost:
                return
            try:
                self._update()
            except QuenchError:
                if undo:
                    undo()
                    # A fault that is older than this change would only be reported twice.
                    with suppress(QuenchError):
                        self._update()
                raise
