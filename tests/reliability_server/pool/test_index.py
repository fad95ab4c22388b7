"""The store's index, against a dictionary."""

from contextlib import closing

import numpy as np

from reliability_server.pool.store import index
from reliability_server.pool.store.database import connect


def test_the_first_place_of_each_key_is_found_across_segments_and_openings(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "_MOST_KEYS", 100)
    rng, expected = np.random.default_rng(0), {}
    pool = np.append(rng.integers(-(2**63), 2**63, 600), [-(2**63), 0, 2**59, 2**63 - 1])
    pool = np.append(pool, pool[:50] ^ 1)  # these differ only in bits that a guide leaves out
    with closing(connect(tmp_path / "store.sqlite")) as db:
        found = index.Index(db)
        for block in range(1, 80):
            keys = rng.choice(pool, rng.integers(0, 40))
            found.add(block, keys, np.arange(len(keys)))
            found.complete(block)
            for row, key in enumerate(keys.tolist()):
                expected.setdefault(key, (block << index.ROW_BITS) + row)
            if rng.random() < 0.2:
                found.write()
                found = index.Index(db)
            for wanted in (pool, pool[block : block + 1]):
                assert found.find(wanted).tolist() == [expected.get(k, 0) for k in wanted.tolist()]
        assert 5 * 32 < db.execute("SELECT count(*) FROM keys").fetchone()[0] < 16 * 32
