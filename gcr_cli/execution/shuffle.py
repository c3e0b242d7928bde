"""Moves bytes between workers by Dask's peer-to-peer shuffle, whose tasks number its inputs plus its outputs.

What Dask shuffles is a frame with one line for each parcel. So no column of the data passes through pandas,
which would change types and lose the orders that a file declares.
"""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from gcr_cli.execution.parts import RemoteParts, TaskResult, run_task
from gcr_cli.execution.scheduler import Connection

Outcome = TypeVar("Outcome")
Parcels = dict[int, bytes]  # by the part that each goes to


def shuffle_made(
    connection: Connection,
    makers: Sequence[Callable[[], Parcels]],
    count: int,
    unpack: Callable[[list[bytes]], Outcome],
) -> RemoteParts[Outcome]:
    """`count` parts, each of which `unpack` makes of its parcels, in the order of their senders."""
    senders = [(connection.task(partial(_send, make)), at) for at, make in enumerate(makers)]
    return _shuffle(connection, senders, count, unpack)


def shuffle_parts(
    parts: RemoteParts[Any], pack: Callable[..., Parcels], count: int, unpack: Callable[[list[bytes]], Outcome]
) -> RemoteParts[Outcome]:
    """The same, for the parcels that `pack` makes of each of these parts."""
    send = parts.connection.task(partial(_send, pack))
    return _shuffle(parts.connection, [(send, at, item) for at, item in enumerate(parts.items)], count, unpack)


def _shuffle(
    connection: Connection, senders: list[tuple[Any, ...]], count: int, unpack: Callable[[list[bytes]], Outcome]
) -> RemoteParts[Outcome]:
    import dask

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of 2024's Dask without dask-expr, which serves as well
        import dask.dataframe

    connection.require_on_scheduler("dask.dataframe")
    name = uuid.uuid4().hex  # so that nothing that an earlier run left can pass for this one's
    sent = [
        dask.delayed(send)(*arguments, dask_key_name=(f"send-{name}", at))
        for at, (send, *arguments) in enumerate(senders)
    ]
    with connection.client.as_current(), dask.config.set({"dataframe.convert-string": False}):
        lines = dask.dataframe.from_delayed(sent, meta=_lines({}, 0), verify_meta=False)
        placed = lines.set_index("to", divisions=[*range(count), count], shuffle_method="p2p")
        receive = dask.delayed(connection.task(partial(_receive, unpack)))
        received = [
            receive(partition, dask_key_name=(f"receive-{name}", at))
            for at, partition in enumerate(placed.to_delayed())
        ]
        return RemoteParts(connection, connection.client.compute(received))


def _lines(parcels: Parcels, sender: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "to": pd.array(list(parcels), "int64"),
            "sender": pd.array([sender] * len(parcels), "int64"),
            "parcel": pd.arrays.ArrowExtensionArray(pa.array(list(parcels.values()), pa.large_binary())),
        }
    )


def _send(pack: Callable[..., Parcels], sender: int, *inputs: TaskResult) -> pd.DataFrame:
    lines = _lines(pack(*(result.content for result in inputs)), sender)
    pa.default_memory_pool().release_unused()  # Dask pauses a worker for memory that is merely not given back
    return lines


def _receive(unpack: Callable[[list[bytes]], Any], lines: pd.DataFrame) -> TaskResult:
    result = run_task(lambda: unpack(lines.sort_values("sender")["parcel"].tolist()))
    pa.default_memory_pool().release_unused()
    return result
