"""A worker process of the local cluster, run as a module.

It imports the science while its parent still starts the scheduler, reads that scheduler's address
from standard input, and ends the moment that input closes, however its parent died.
"""

import asyncio
import gc
import importlib
import json
import logging
import os
import sys
import threading

import dask
from distributed import Worker


def _end_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


async def _serve(scheduler: str, name: str, scratch: str) -> None:
    # With a memory limit, Dask would pause for good a worker whose one task is large.
    async with Worker(
        scheduler, host="127.0.0.1", name=name, nthreads=1, memory_limit=0, local_directory=scratch
    ) as worker:
        await worker.finished()


def main(name: str, *modules: str) -> None:
    gc.disable()  # imports make many lasting objects and little garbage
    for module in modules:
        importlib.import_module(module)
    gc.freeze()
    gc.enable()
    line = sys.stdin.readline()
    if not line:
        return
    orders = json.loads(line)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures reach the client anyway
    with dask.config.set(orders["config"]):
        asyncio.run(_serve(orders["scheduler"], name, orders["scratch"]))
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
