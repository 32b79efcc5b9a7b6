"""Named tasks that end with the block that started them."""

import uuid
from collections.abc import Callable
from typing import Any, Self

from distributed import Client, Future

RETRIES = 2


class Submitter:
    """Submits tasks under keys such as ("match", cell), apart from those of any other run."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._token = uuid.uuid4().hex[:8]
        self._futures: list[Future] = []

    def __call__(self, stage: str, part: int | str, task: Callable[..., Any], *args: Any) -> Future:
        key = (stage, part, self._token)
        self._futures.append(self.client.submit(task, *args, key=key, retries=RETRIES))
        return self._futures[-1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for future in self._futures:
            future.release()
