"""The store's index, against a dictionary."""

import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from reliability_server.pool.store import index
from reliability_server.pool.store.database import connect


@pytest.mark.parametrize("costly", [0, 10**9], ids=["with guides", "without"])
def test_the_first_place_of_each_key_is_found_across_pages_and_openings(
    tmp_path, monkeypatch, costly
):
    for name, value in {"MOST_KEYS": 100, "SHORT_PAGE": 8, "COSTLY": costly}.items():
        monkeypatch.setattr(index, f"_{name}", value)
    monkeypatch.setattr(index, "_COSTLY_READS", 2)
    rng, expected = np.random.default_rng(0), {}
    pool = np.append(rng.integers(-(2**63), 2**63, 600), [-(2**63), 0, 2**59, 2**63 - 1])
    pool = np.append(pool, pool[:50] ^ 2**40)  # neither a guide nor a sieve tells these apart
    with closing(connect(tmp_path / "store.sqlite")) as db:
        found = index.Index(db)
        for block in range(1, 60):
            keys = rng.choice(pool, rng.integers(0, 40))
            found.add(block, keys, np.arange(len(keys)))
            found.complete(block)
            for row, key in enumerate(keys.tolist()):
                expected.setdefault(key, (block << index.ROW_BITS) + row)
            if rng.random() < 0.1:
                found.write()
                found = index.Index(db)
            for wanted in (pool, pool[block : block + 1]):
                assert found.find(wanted).tolist() == [expected.get(k, 0) for k in wanted.tolist()]
        assert 2 * 32 < db.execute("SELECT count(*) FROM keys").fetchone()[0] < 6 * 32


def test_large_batches_are_looked_up_with_no_memory_for_each_key(tmp_path):
    rng, held = np.random.default_rng(0), []
    with closing(connect(tmp_path / "store.sqlite")) as db:
        found = index.Index(db)
        tracemalloc.start()
        try:
            for block in range(1, 13):
                keys = rng.integers(-(2**63), 2**63, 2**15)
                assert not found.find(keys).any()
                found.add(block, keys, np.arange(len(keys)))
                found.complete(block)
                held.append(tracemalloc.get_traced_memory()[0])
        finally:
            tracemalloc.stop()
    assert held[-1] - held[1] < 0.2 * 10 * 2**15
