"""A partitioned collection, whose parts are in this process or stay on Dask workers.

Code that is written for parts serves both: data in this process are a single part.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from gcr_cli import notices
from gcr_cli.execution.scheduler import Connection
from gcr_cli.execution.sizes import bytes_of
from gcr_cli.notices import Notice

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")
Final = TypeVar("Final")

FAN_IN = 16  # results that one task merges


class Parts(ABC, Generic[Part]):
    """A function gets a part, and then the same part of each of `others`.

    Results keep the order of the parts. Functions must change no part, and hold no `Parts`.
    """

    items: list[Any]

    def __len__(self) -> int:
        return len(self.items)

    @abstractmethod
    def map(self, function: Callable[..., Outcome], *others: Parts[Any]) -> Parts[Outcome]:
        """The results, left where they are made. Their warnings wait for `hear`."""

    @abstractmethod
    def joined(self, function: Callable[[list[Part]], Outcome]) -> Parts[Outcome]:
        """A single part, made in one place from all of these."""

    @abstractmethod
    def take(self, positions: Sequence[int]) -> Parts[Part]: ...

    @abstractmethod
    def apart(self: Parts[list[Outcome]], count: int) -> Parts[Outcome]:
        """The items of a single part that is a list of `count`, as parts."""

    @abstractmethod
    def collect(self, function: Callable[..., Outcome], *others: Parts[Any]) -> list[Outcome]:
        """The results, brought here."""

    @abstractmethod
    def reduce(
        self, function: Callable[..., Outcome], merge: Callable[[list[Outcome]], Outcome], *others: Parts[Any]
    ) -> Outcome:
        """The results as one. `merge` may be given any run of them, or of its own results."""

    @abstractmethod
    def combine(
        self, function: Callable[..., Outcome], finish: Callable[[list[Outcome]], Final], *others: Parts[Any]
    ) -> Final:
        """What `finish` makes of all the results at once, which on a cluster it does on one worker."""

    def hear(self) -> Parts[Part]:
        """Give the warnings that making these parts raised."""
        return self

    def where(self, keep: Callable[[Part], object]) -> Parts[Part]:
        return self.take([at for at, kept in enumerate(self.collect(lambda part: bool(keep(part)))) if kept])

    def _aligned(self, others: Sequence[Parts[Any]]) -> list[list[Any]]:
        assert all(len(other) == len(self) for other in others)
        return [self.items, *(other.items for other in others)]


class LocalParts(Parts[Part]):
    def __init__(self, items: list[Part]) -> None:
        self.items = items

    def map(self, function: Callable[..., Outcome], *others: Parts[Any]) -> Parts[Outcome]:
        return LocalParts(self.collect(function, *others))

    def joined(self, function: Callable[[list[Part]], Outcome]) -> Parts[Outcome]:
        return LocalParts([function(self.items)])

    def take(self, positions: Sequence[int]) -> Parts[Part]:
        return LocalParts([self.items[at] for at in positions])

    def apart(self, count: int) -> Parts[Any]:
        return LocalParts(self.items[0])

    def collect(self, function: Callable[..., Outcome], *others: Parts[Any]) -> list[Outcome]:
        return list(map(function, *self._aligned(others)))

    def reduce(
        self, function: Callable[..., Outcome], merge: Callable[[list[Outcome]], Outcome], *others: Parts[Any]
    ) -> Outcome:
        return merge(self.collect(function, *others))

    def combine(
        self, function: Callable[..., Outcome], finish: Callable[[list[Outcome]], Final], *others: Parts[Any]
    ) -> Final:
        return finish(self.collect(function, *others))


@dataclass
class TaskResult:
    """The result of a task. Its size tells Dask when to put it on disk, and not to move it lightly."""

    content: Any
    warnings: list[Notice]

    def __sizeof__(self) -> int:
        return bytes_of(self.content)


def run_task(function: Callable[..., Any], *inputs: TaskResult) -> TaskResult:
    with notices.collecting() as warnings:
        return TaskResult(function(*(result.content for result in inputs)), warnings)


def _merging(merge: Callable[[list[Any]], Any], inputs: list[TaskResult]) -> TaskResult:
    with notices.collecting() as warnings:
        content = merge([result.content for result in inputs])
    return TaskResult(
        content, notices.distinct([*(notice for result in inputs for notice in result.warnings), *warnings])
    )


class RemoteParts(Parts[Part]):
    """Every step is a task, so Dask makes again the parts of a worker that dies."""

    def __init__(self, connection: Connection, items: list[Any]) -> None:
        self.connection, self.items = connection, items

    @staticmethod
    def made_by(connection: Connection, makers: Sequence[Callable[[], Outcome]]) -> RemoteParts[Outcome]:
        return RemoteParts(connection, [connection.submit(partial(run_task, make)) for make in makers])

    def map(self, function: Callable[..., Outcome], *others: Parts[Any]) -> RemoteParts[Outcome]:
        return RemoteParts(self.connection, self.connection.each(partial(run_task, function), *self._aligned(others)))

    def joined(self, function: Callable[[list[Part]], Outcome]) -> RemoteParts[Outcome]:
        return RemoteParts(self.connection, [self.connection.submit(partial(_merging, function), self.items)])

    def take(self, positions: Sequence[int]) -> RemoteParts[Part]:
        return RemoteParts(self.connection, [self.items[at] for at in positions])

    def apart(self, count: int) -> RemoteParts[Any]:
        items = self.connection.each(
            lambda result, at: TaskResult(result.content[at], []), self.items * count, range(count)
        )
        return RemoteParts(self.connection, items)

    def collect(self, function: Callable[..., Outcome], *others: Parts[Any]) -> list[Outcome]:
        return self.map(function, *others)._fetch()

    def reduce(
        self, function: Callable[..., Outcome], merge: Callable[[list[Outcome]], Outcome], *others: Parts[Any]
    ) -> Outcome:
        level = self.map(function, *others).items
        while len(level) > FAN_IN:
            runs = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
            level = self.connection.each(partial(_merging, merge), runs)
        return merge(RemoteParts[Outcome](self.connection, level)._fetch())

    def combine(
        self, function: Callable[..., Outcome], finish: Callable[[list[Outcome]], Final], *others: Parts[Any]
    ) -> Final:
        return self.map(function, *others).joined(finish)._fetch()[0]

    def hear(self) -> RemoteParts[Part]:
        silent = self.connection.each(lambda result: TaskResult(None, result.warnings), self.items)
        RemoteParts(self.connection, silent)._fetch()
        return self

    def stream(self) -> Iterator[Part]:
        """The parts, brought here one at a time."""
        for at in range(len(self)):
            yield self.take([at])._fetch()[0]

    def _fetch(self) -> list[Part]:
        results = self.connection.gather(self.items)
        for result in results:
            notices.give(*result.warnings)
        return [result.content for result in results]
