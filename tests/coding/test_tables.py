import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from medcomp.coding.tables import TableReader, TableWriter

SHAPES = arrays.array_shapes(min_dims=2, max_dims=2, max_side=40)


@given(st.data(), st.integers(1, 128))
def test_tables_round_trip_one_after_the_other(data, count):
    labels = data.draw(arrays.arrays(np.uint8, SHAPES, elements=st.integers(0, count - 1)))
    numbers = data.draw(arrays.arrays(np.int32, SHAPES, elements=st.integers(-131071, 131071)))
    writer = TableWriter()
    writer.labels(labels, count)
    writer.numbers(numbers)
    reader = TableReader(writer.finish())
    assert np.array_equal(reader.labels(labels.shape, count), labels)
    assert np.array_equal(reader.numbers(numbers.shape), numbers)


@given(st.binary(max_size=50), st.integers(1, 128))
def test_any_bytes_give_labels_in_range(data, count):
    assert TableReader(data).labels((20, 20), count).max() < count
