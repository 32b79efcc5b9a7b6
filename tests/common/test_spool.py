from pathlib import Path

import numpy as np
import pytest

from poissondet.common import spool
from poissondet.common.spool import Spool
from poissondet.errors import RunError


def test_it_reads_as_a_list_would_whatever_the_order_of_filling():
    random = np.random.default_rng(0)
    items = [(number, random.bytes(random.integers(4000))) for number in range(1500)]
    spool = Spool()
    for index in random.permutation(len(items)).tolist():
        spool.put(index, items[index])
        assert spool[index] == items[index]
    assert list(spool) == items
    assert (spool[-1], spool[3:900:7]) == (items[-1], items[3:900:7])


def test_an_empty_place_is_an_error_and_not_the_end():
    spool = Spool(["a"])
    spool.put(2, "c")
    with pytest.raises(LookupError, match="Place 1"):
        list(spool)


def test_a_full_disk_names_the_folder_and_the_cure(monkeypatch):
    with Path("/dev/full").open("wb", buffering=0) as full:
        monkeypatch.setattr(spool, "SpooledTemporaryFile", lambda size: full)
        with pytest.raises(RunError, match=r"No space left.*TMPDIR"):
            Spool(["a field"])
