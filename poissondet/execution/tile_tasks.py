"""The tiles of one large job, sent to all workers from inside the task of its stage."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distributed import worker_client
from distributed.protocol import pickle
from numcodecs import Zstd

from poissondet.execution.write_claims import Guards, current_guards, guarded_by
from poissondet.store.field_store import FieldStore

TILE_PRIORITY = 1
"""Above every stage's, so that a job in hand is finished before another takes memory."""
_PACKING = Zstd(level=1)


def _run_tile(guards: Guards, packed_function: bytes, item: Any) -> Any:
    with guarded_by(guards):
        return pickle.loads(_PACKING.decode(packed_function))(item)


def spread(
    store: FieldStore, name: str, function: Callable[[Any], Any], items: Sequence[Any]
) -> list[Any]:
    """`[function(item) for item in items]`. Results pass between workers, never by the client."""
    if len(items) < 2:
        return [function(item) for item in items]
    # The scheduler holds every task's copy of it, with the PSF zones and levels of the whole field.
    packed = _PACKING.encode(pickle.dumps(function))
    # Dask would search bare items for its own keys and tasks; it leaves a partial alone.
    calls = [partial(_run_tile, current_guards(), packed, item) for item in items]
    batch = uuid.uuid4().hex[:8]
    keys = [(f"{name}_tile", store.name, batch, number) for number in range(len(calls))]
    with worker_client() as client:
        futures = [
            client.submit(call, key=key, priority=TILE_PRIORITY)
            for call, key in zip(calls, keys, strict=True)
        ]
        try:
            return client.gather(futures, direct=True)
        finally:
            for future in futures:
                future.release()
