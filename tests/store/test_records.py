"""Records come back as they went in, Zarr reads them, and no damage goes unseen."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from zarr.buffer.cpu import Buffer

from sdalgcp_dask.store import cache, records

quick = settings(max_examples=40, derandomize=True, database=None, deadline=None)
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=5)
NUMBERS = arrays.arrays(st.sampled_from(["?", "u1", "<i4", ">i8", "<f4", ">f8", "<f8"]), SHAPES)
TEXTS = st.lists(st.text(max_size=5), max_size=6).map(lambda texts: np.array(texts, dtype=object))
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)
RECORDS = st.builds(
    records.Record,
    st.dictionaries(st.sampled_from(["a", "b", "long name"]), NUMBERS | TEXTS),
    st.dictionaries(st.text(max_size=3), VALUES, max_size=3),
)


def fetcher(files):
    return lambda names: [files[name] for name in names]


@quick
@given(RECORDS, st.sampled_from([16, 2**20]))
def test_a_record_comes_back_whole_and_zarr_reads_the_same(record, chunk_bytes):
    files = records.encode(record, chunk_bytes=chunk_bytes)
    found = records.decode(fetcher(files))
    group = zarr.open_group({name: Buffer.from_bytes(content) for name, content in files.items()}, mode="r")
    assert repr(found.attrs) == repr(record.attrs)
    assert list(found.arrays) == list(record.arrays)
    for name, array in record.arrays.items():
        assert found[name].dtype == array.dtype.newbyteorder("<")
        assert found[name].shape == group[name].shape == array.shape
        np.testing.assert_equal(found[name].tolist(), array.tolist())
        np.testing.assert_equal(group[name][...].tolist(), array.tolist())


@quick
@given(RECORDS.filter(lambda record: record.arrays), st.data())
def test_a_flipped_bit_in_any_array_is_noticed(record, data):
    files = records.encode(record)
    name = data.draw(st.sampled_from(list(files)[:-1]))
    content = bytearray(files[name])
    content[data.draw(st.integers(0, len(content) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    with pytest.raises(records.DamageError):
        records.verify(fetcher(files | {name: bytes(content)}))


@quick
@given(RECORDS, st.data())
def test_metadata_that_is_cut_short_is_noticed(record, data):
    files = records.encode(record)
    length = data.draw(st.integers(0, len(files["zarr.json"]) - 1))
    with pytest.raises(records.DamageError):
        records.decode(fetcher(files | {"zarr.json": files["zarr.json"][:length]}))


def test_the_cache_builds_once_and_keeps_the_newest_large_entries():
    built = []
    together = threading.Barrier(4)

    def get(key):
        def build():
            built.append(key)
            return np.broadcast_to(0.0, cache.CAPACITY_BYTES)

        return cache.cached(("test", key), build)

    def get_together(key):
        together.wait()
        return get(key)

    cache.clear_cache()
    with ThreadPoolExecutor(4) as pool:
        assert len({id(value) for value in pool.map(get_together, "aaaa")}) == 1
    for key in "bcabcda":
        get(key)
    cache.clear_cache()
    assert built == list("abcda")
