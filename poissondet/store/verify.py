"""Finding what in an output folder is not as a run left it."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_store import METADATA, FieldStore
from poissondet.store.lock import locked
from poissondet.store.output_folder import FINISHED, Finished, Folder, read_finished, stored_fields
from poissondet.store.provenance import Provenance

READERS = 8
"""Threads, to hide the latency of shared and remote storage."""
_NO_RECORDS = "its records are missing or unreadable"


def find_damage(output: str) -> list[str]:
    """Name each damaged part, and mark it in its field's checkpoints for the next run to repair."""
    with ExitStack() as stack:
        if files.is_writable(output):
            stack.enter_context(locked(output))
        finished = read_finished(output)
        if finished is None:
            stores, checksums = stored_fields(output), {}
        else:
            done = [one.name for one in finished.outcomes if one.status == "done"]
            stores, checksums = _with_visits(output, done), finished.checksums
        pool = stack.enter_context(ThreadPoolExecutor(READERS))
        stack.callback(pool.shutdown, cancel_futures=True)
        in_fields = pool.map(partial(_damage_of, is_finished=finished is not None), stores)
        paths = _damaged_metadata(output, finished) + [
            path for path, checksum in checksums.items() if not _matches(output, path, checksum)
        ]
        in_folder = [f"{path} is missing or changed" for path in paths]
        return [line for lines in in_fields for line in lines] + in_folder


@contextmanager
def intact(store: FieldStore) -> Iterator[None]:
    """Read a finished field within this. Damage then becomes an error that gives the cure.

    The files are first compared with the field's checkpoints, which shows any that is lost or cut.
    A damaged chunk fails its own checksum, and only then is the whole field read to make sure.
    """
    stores = _with_visits(store.output, [store.name])
    for each in stores:
        checkpoints = Checkpoints(each)
        if checkpoints.summary is None:
            raise _damaged(each.output, f"field {each.name}: {_NO_RECORDS}")
        if changed := checkpoints.changed_in_store():
            raise _damaged(each.output, _sentence(each, changed[0]))
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        for each in stores:
            for part in Checkpoints(each).find_damage():
                if not part.startswith("product/"):
                    raise _damaged(each.output, _sentence(each, part)) from error
        raise


def check_product(folder: Folder, path: str) -> None:
    """Refuse to go on from a product that is not as the run wrote it."""
    if path in folder.checksums and not _matches(folder.path, path, folder.checksums[path]):
        raise _damaged(folder.path, f"{path} is missing or changed")


def _damaged(output: str, what: str) -> InputError:
    return InputError(
        f"{output} is damaged: {what}. Run `poissondet status --verify` on it, and then repeat the "
        "command of the run to repair it."
    )


def _sentence(store: FieldStore, part: str) -> str:
    return f"field {store.name}: {part.replace('/', ' ', 1)} is missing or changed"


def _matches(output: str, path: str, checksum: int) -> bool:
    return files.is_file(f"{output}/{path}") and files.checksum(f"{output}/{path}") == checksum


def _damaged_metadata(output: str, finished: Finished | None) -> list[str]:
    """The files that describe the folder as a whole. Every run writes them anew."""
    if finished is None:  # A run that stopped early may not have written any.
        return [FINISHED] if files.exists(f"{output}/{FINISHED}") else []
    provenance = finished.provenance
    expected = {
        f"store.zarr/{METADATA}": {
            "poissondet_format": provenance.format_version,
            "provenance": provenance,
        },
        f"store.zarr/fields/{METADATA}": {},
    }
    return [path for path, held in expected.items() if _group_in(f"{output}/{path}") != held]


def _group_in(path: str) -> dict[str, object] | None:
    """The attributes of a zarr group. None if zarr could not open it."""
    with suppress(FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        group = json.loads(files.read_bytes(path))
        if (group["zarr_format"], group["node_type"]) == (3, "group"):
            attributes = dict(group["attributes"])
            if "provenance" in attributes:
                attributes["provenance"] = Provenance.model_validate(attributes["provenance"])
            return attributes
    return None


def _with_visits(output: str, names: list[str]) -> list[FieldStore]:
    """A stack is measured from the stored images of its visits."""
    stores = [FieldStore(output, name) for name in names]
    visits = {
        visit["name"]
        for store in stores
        for visit in store.attributes().get("aligned", {}).get("visits", ())
    }
    return stores + [FieldStore(output, name) for name in sorted(visits)]


def _damage_of(store: FieldStore, *, is_finished: bool) -> list[str]:
    checkpoints = Checkpoints(store)
    if is_finished and checkpoints.summary is None:
        return [f"field {store.name}: {_NO_RECORDS}"]
    damaged = checkpoints.find_damage()
    if not is_finished:  # the next run makes these again in any case
        damaged = [part for part in damaged if not part.startswith("product/")]
    if damaged and files.is_writable(store.output):
        with suppress(PermissionError):
            checkpoints.save()
    return [_sentence(store, part) for part in damaged]
