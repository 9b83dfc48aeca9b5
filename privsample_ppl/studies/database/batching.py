"""Group commit: threads that come while one transaction is under way share the next."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")


class GroupCommit(Generic[ItemT, ResultT]):
    """Gathers the items of concurrent threads. A thread that comes alone waits for no others."""

    def __init__(self) -> None:
        self._waiting: list[tuple[ItemT, Future[ResultT]]] = []
        self._is_committing = False
        self._changed = threading.Condition()

    def submit(self, item: ItemT, commit: Callable[[list[ItemT]], Sequence[ResultT]]) -> ResultT:
        """This item's result, once the `commit` of some thread has taken it and returned.

        If that `commit` raises an error, every thread whose item it took raises it.
        """
        outcome: Future[ResultT] = Future()
        with self._changed:
            self._waiting.append((item, outcome))
            self._changed.wait_for(lambda: outcome.done() or not self._is_committing)
            if outcome.done():
                return outcome.result()
            group, self._waiting, self._is_committing = self._waiting, [], True
        try:
            results = commit([item for item, _ in group])
            for (_, each), result in zip(group, results, strict=True):
                each.set_result(result)
        except BaseException as error:
            for _, each in group:
                if not each.done():
                    each.set_exception(error)
        finally:
            with self._changed:
                self._is_committing = False
                self._changed.notify_all()
        return outcome.result()
