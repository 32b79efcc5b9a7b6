"""What a field's store vouches for: the stages that are done, from what, and what they left.

A stage is entered only after all that it wrote, with a key for its inputs and an inventory of the
field. It counts as done for as long as both still match. The inventory names each *part*: an
`array/`, a `record/`, or a `product/` in the field's own folder.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.store.field_store import METADATA, FieldStore, write_group


def digest(*values: Any) -> str:
    """A hash of JSON values that does not depend on the order of their keys."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


class _Entry(BaseModel):
    stage: str
    key: str
    seconds: float
    inventory: dict[str, str]


class _Book(BaseModel):
    inputs_hash: str = ""
    input_files: dict[str, tuple[str, str]] = {}
    """The stamp and the content hash of each."""
    entries: list[_Entry] = []
    begun: bool = False
    """A stage has started and is not entered."""
    discarded: list[str] = []
    damaged: list[str] = []
    checksums: dict[str, int] = {}
    """Of the finished field's files but for the chunks, which carry their own."""
    summary: dict[str, Any] | None = None


class Checkpoints:
    """Kept in the attributes of the field's group. One task at a time may change it."""

    def __init__(self, store: FieldStore) -> None:
        self.store = store
        self._records = store.attributes()
        self._saved = self._records.pop("ledger", {})
        try:
            self._book = _Book.model_validate(self._saved)
        except ValidationError:
            self._book = _Book()
        self._product_stamps: dict[str, str] = {}

    @property
    def inputs_hash(self) -> str:
        return self._book.inputs_hash

    @property
    def keys(self) -> list[str]:
        """Those of the stages that are entered."""
        return [entry.key for entry in self._book.entries]

    @property
    def seconds(self) -> float:
        return sum(entry.seconds for entry in self._book.entries)

    @property
    def summary(self) -> dict[str, Any] | None:
        """Present once the field is sealed."""
        return self._book.summary

    @property
    def was_interrupted(self) -> bool:
        return self._book.begun

    def identify_inputs(self, description: Any, paths: Sequence[str]) -> str:
        """Hash a JSON description in which each path stands for its file's name and contents.

        So a file that was touched or moved changes nothing, and an unchanged one is not read.
        """
        known = {}
        text = json.dumps(description, sort_keys=True)
        for path in sorted(set(paths), key=len, reverse=True):
            try:
                stamp = files.stamp(path)
                old_stamp, contents = self._book.input_files.get(path, ("", ""))
                known[path] = (stamp, contents if stamp == old_stamp else files.content_hash(path))
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                raise InputError(f"There is no file {path}. Restore it or mend the path.") from None
            except PermissionError:
                raise InputError(f"{path} may not be read. Mend its permissions.") from None
            name = path.rpartition("/")[2]
            text = text.replace(json.dumps(path)[1:-1], f"{name}#{known[path][1]}")
        self._book.input_files = known
        self._book.inputs_hash = digest(text, sorted(contents for _, contents in known.values()))
        return self._book.inputs_hash

    def rewind(self, keys: Sequence[str], may_lack: Collection[str] = ()) -> int:
        """Withdraw the stages that no longer hold under these keys; return how many stay."""
        book, found = self._book, self._inventory()
        intact = {part: mark for part, mark in found.items() if part not in book.damaged}
        holding = [
            number
            for number, (entry, key) in enumerate(zip(book.entries, keys, strict=False), 1)
            if entry.key == key and entry.inventory.items() <= intact.items()
        ]
        n_kept = max(holding, default=0) if set(book.discarded) <= set(may_lack) else 0
        kept = book.entries[n_kept - 1].inventory if n_kept else {}
        ours = self._latest_inventory()
        stale = [part for part in found if part not in kept and self._is_ours(part, ours)]
        if n_kept < max(len(book.entries), len(keys)):
            book.checksums, book.summary = {}, None
        book.entries, book.begun, book.damaged = book.entries[:n_kept], False, []
        book.discarded = [name for name in book.discarded if n_kept and f"array/{name}" not in kept]
        self._drop(stale)
        return n_kept

    def begin(self) -> None:
        """Note that a stage starts to write."""
        self._book.begun = True
        self._product_stamps = self._stamp_products()
        self.save()

    def enter(self, stage: str, key: str, seconds: float) -> None:
        """Vouch for all that the stage wrote since `begin`."""
        self._records = self.store.attributes()
        del self._records["ledger"]
        # A file that no stage wrote is the user's: it is neither checked nor ever removed.
        written = {
            part for part, _ in self._stamp_products().items() - self._product_stamps.items()
        }
        ours = written | set(self._latest_inventory())
        inventory = {
            part: mark for part, mark in self._inventory().items() if self._is_ours(part, ours)
        }
        self._book.entries.append(
            _Entry(stage=stage, key=key, seconds=seconds, inventory=inventory)
        )
        self._book.begun = False
        self.save()

    def discard(self, arrays: Collection[str], *, after: int) -> None:
        """Remove arrays that no stage reads after the one with this index."""
        parts = {f"array/{name}" for name in arrays} & set(self._latest_inventory())
        for part in parts:
            self._book.discarded.append(part.removeprefix("array/"))
            self._book.checksums.pop(part, None)
            for entry in self._book.entries[after:]:
                entry.inventory.pop(part, None)
        self._drop(parts)

    def seal(self, summary: dict[str, Any]) -> None:
        """Close a field whose stages are all entered."""
        parts = [part for part in self._latest_inventory() if not part.startswith("record/")]
        self._book.checksums = {part: self._checksum(part) for part in parts}
        self._book.summary = summary
        self.save()

    def withdraw_products(self) -> None:
        """Take a field out of the survey. Its store stays, so that it can return cheaply."""
        for part in self._latest_inventory():
            if part.startswith("product/"):
                files.remove(self._path(part))
        if not files.children(self.store.products):
            files.remove(self.store.products)

    def find_damage(self) -> list[str]:
        """Read every byte. Return the parts that are not as they were left, and note them."""
        found = self._inventory()
        self._book.damaged = [
            part
            for part, mark in self._latest_inventory().items()
            if found.get(part) != mark or not self._reads_true(part)
        ]
        return self._book.damaged

    def _reads_true(self, part: str) -> bool:
        kind, _, name = part.partition("/")
        if part in self._book.checksums and self._checksum(part) != self._book.checksums[part]:
            return False
        if kind == "array":
            try:
                array = self.store.array(name)
                for block in np.ndindex(array.cdata_shape):
                    array.blocks[block]
            except (ValueError, KeyError, TypeError, RuntimeError):
                return False
        return True

    def _latest_inventory(self) -> dict[str, str]:
        return self._book.entries[-1].inventory if self._book.entries else {}

    @staticmethod
    def _is_ours(part: str, products: Collection[str]) -> bool:
        is_partial = part.startswith(f"product/{files.PARTIAL_PREFIX}")
        return not part.startswith("product/") or is_partial or part in products

    def _inventory(self) -> dict[str, str]:
        """A mark for each part, from names and sizes alone: it shows a lost or cut file."""
        arrays: dict[str, dict[str, int]] = defaultdict(dict)
        for path, size in files.sizes(self.store.path).items():
            name, _, file = path.partition("/")
            if name != METADATA:
                arrays[name][file] = size
        return (
            {f"array/{name}": digest(sizes) for name, sizes in arrays.items()}
            | {f"record/{name}": digest(record) for name, record in self._records.items()}
            | {f"product/{name}": str(n) for name, n in files.sizes(self.store.products).items()}
        )

    def _stamp_products(self) -> dict[str, str]:
        folder = self.store.products
        return {f"product/{name}": files.stamp(f"{folder}/{name}") for name in files.sizes(folder)}

    def _path(self, part: str) -> str:
        kind, _, name = part.partition("/")
        return f"{self.store.products if kind == 'product' else self.store.path}/{name}"

    def _checksum(self, part: str) -> int:
        return files.checksum(
            self._path(part) + (f"/{METADATA}" if part.startswith("array/") else "")
        )

    def _drop(self, parts: Collection[str]) -> None:
        """Remove parts, but only once the ledger no longer vouches for them."""
        records = {part for part in parts if part.startswith("record/")}
        for part in records:
            del self._records[part.removeprefix("record/")]
        self.save(force=bool(records))
        for part in set(parts) - records:
            files.remove(self._path(part))

    def save(self, *, force: bool = False) -> None:
        book = self._book.model_dump(mode="json")
        if force or book != self._saved:
            write_group(self.store.path, self._records | {"ledger": book})
            self._saved = book
