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

from pydantic import BaseModel, ValidationError

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.store.field_store import CHECKPOINTS, METADATA, FieldStore, write_group


def digest(*values: Any) -> str:
    """A hash of JSON values that does not depend on the order of their keys."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


class _Entry(BaseModel):
    """One finished stage."""

    stage: str
    key: str
    """A hash of the inputs and settings that the stage and those before it used."""
    seconds: float
    inventory: dict[str, str]
    """A mark for each part that the field held when the stage ended."""


class _Stored(BaseModel):
    """A field's checkpoints, as its group's attributes hold them."""

    inputs_hash: str = ""
    input_files: dict[str, tuple[str, str]] = {}
    """The stamp and the content hash of each."""
    entries: list[_Entry] = []
    begun: bool = False
    """A stage has started and is not entered."""
    discarded: list[str] = []
    """Arrays that were removed on purpose, to save space."""
    damaged: list[str] = []
    """Parts that `status --verify` found changed, which the next run makes again."""
    checksums: dict[str, int] = {}
    """Of the finished field's files but for the chunks, which carry their own."""
    summary: dict[str, Any] | None = None


class Checkpoints:
    """Which stages of a field are done. Only one task at a time may change them."""

    def __init__(self, store: FieldStore) -> None:
        self.store = store
        self._records = store.attributes()
        self._saved = self._records.pop(CHECKPOINTS, {})
        try:
            self._state = _Stored.model_validate(self._saved)
        except ValidationError:
            self._state = _Stored()
        self._product_stamps: dict[str, str] = {}

    @property
    def inputs_hash(self) -> str:
        return self._state.inputs_hash

    @property
    def keys(self) -> list[str]:
        """Those of the stages that are entered."""
        return [entry.key for entry in self._state.entries]

    @property
    def seconds(self) -> float:
        return sum(entry.seconds for entry in self._state.entries)

    @property
    def summary(self) -> dict[str, Any] | None:
        """Present once the field is sealed."""
        return self._state.summary

    @property
    def was_interrupted(self) -> bool:
        return self._state.begun

    def identify_inputs(self, description: Any, paths: Sequence[str]) -> str:
        """Hash a JSON description in which each path stands for its file's name and contents.

        So a file that was touched or moved changes nothing, and an unchanged one is not read.
        """
        known = {}
        text = json.dumps(description, sort_keys=True)
        for path in sorted(set(paths), key=len, reverse=True):
            try:
                stamp = files.stamp(path)
                old_stamp, contents = self._state.input_files.get(path, ("", ""))
                known[path] = (stamp, contents if stamp == old_stamp else files.content_hash(path))
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                raise InputError(f"There is no file {path}. Restore it or mend the path.") from None
            except PermissionError:
                raise InputError(f"{path} may not be read. Mend its permissions.") from None
            name = path.rpartition("/")[2]
            text = text.replace(json.dumps(path)[1:-1], f"{name}#{known[path][1]}")
        self._state.input_files = known
        self._state.inputs_hash = digest(text, sorted(contents for _, contents in known.values()))
        return self._state.inputs_hash

    def rewind(self, keys: Sequence[str], may_lack: Collection[str] = ()) -> int:
        """Withdraw the stages that no longer hold, and return how many stay.

        Parameters
        ----------
        keys
            The key that each stage has in this run, in order.
        may_lack
            Arrays that this run would discard too. If any other was discarded, all is redone.
        """
        state, found = self._state, self._inventory()
        intact = {part: mark for part, mark in found.items() if part not in state.damaged}
        holding = [
            number
            for number, (entry, key) in enumerate(zip(state.entries, keys, strict=False), 1)
            if entry.key == key and entry.inventory.items() <= intact.items()
        ]
        n_kept = max(holding, default=0) if set(state.discarded) <= set(may_lack) else 0
        kept = state.entries[n_kept - 1].inventory if n_kept else {}
        ours = self._latest_inventory()
        stale = [part for part in found if part not in kept and self._is_ours(part, ours)]
        if n_kept < max(len(state.entries), len(keys)):
            state.checksums, state.summary = {}, None
        state.entries, state.begun, state.damaged = state.entries[:n_kept], False, []
        state.discarded = [
            name for name in state.discarded if n_kept and f"array/{name}" not in kept
        ]
        self._drop(stale)
        return n_kept

    def begin(self) -> None:
        """Note that a stage starts to write."""
        self._state.begun = True
        self._product_stamps = self._stamp_products()
        self.save()

    def enter(self, stage: str, key: str, seconds: float) -> None:
        """Vouch for all that the stage wrote since `begin`."""
        self._records = self.store.attributes()
        del self._records[CHECKPOINTS]
        # A file that no stage wrote is the user's: it is neither checked nor ever removed.
        written = {
            part for part, _ in self._stamp_products().items() - self._product_stamps.items()
        }
        ours = written | set(self._latest_inventory())
        inventory = {
            part: mark for part, mark in self._inventory().items() if self._is_ours(part, ours)
        }
        self._state.entries.append(
            _Entry(stage=stage, key=key, seconds=seconds, inventory=inventory)
        )
        self._state.begun = False
        self.save()

    def discard(self, arrays: Collection[str], *, after: int) -> None:
        """Remove arrays that no stage reads after the one with this index."""
        parts = {f"array/{name}" for name in arrays} & set(self._latest_inventory())
        for part in parts:
            self._state.discarded.append(part.removeprefix("array/"))
            self._state.checksums.pop(part, None)
            for entry in self._state.entries[after:]:
                entry.inventory.pop(part, None)
        self._drop(parts)

    def seal(self, summary: dict[str, Any]) -> None:
        """Close a field whose stages are all entered."""
        parts = [part for part in self._latest_inventory() if not part.startswith("record/")]
        self._state.checksums = {part: self._checksum(part) for part in parts}
        self._state.summary = summary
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
        self._state.damaged = [
            part
            for part, mark in self._latest_inventory().items()
            if found.get(part) != mark or not self._reads_true(part)
        ]
        return self._state.damaged

    def changed_in_store(self) -> list[str]:
        """The arrays and records that are lost or changed, as far as shows without their chunks."""
        found, checksums = self._inventory(), self._state.checksums
        return [
            part
            for part, mark in self._latest_inventory().items()
            if not part.startswith("product/")
            if found.get(part) != mark
            or (part in checksums and self._checksum(part) != checksums[part])
        ]

    def _reads_true(self, part: str) -> bool:
        kind, _, name = part.partition("/")
        if part in self._state.checksums and self._checksum(part) != self._state.checksums[part]:
            return False
        if kind == "array":
            try:
                for _ in self.store.pieces(name):
                    pass
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                return False
        return True

    def _latest_inventory(self) -> dict[str, str]:
        return self._state.entries[-1].inventory if self._state.entries else {}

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
        """Remove parts, but only once no checkpoint vouches for them."""
        records = {part for part in parts if part.startswith("record/")}
        for part in records:
            del self._records[part.removeprefix("record/")]
        self.save(force=bool(records))
        for part in set(parts) - records:
            files.remove(self._path(part))

    def save(self, *, force: bool = False) -> None:
        state = self._state.model_dump(mode="json")
        if force or state != self._saved:
            write_group(self.store.path, self._records | {CHECKPOINTS: state})
            self._saved = state
