import numba
import numpy as np

from medcomp.coding import binary


@numba.njit
def code_numbers(coder, model, numbers):
    """Returns how many were coded before the coder was spent."""
    for index in range(len(numbers)):
        numbers[index] = binary.code_signed(coder, model, 0, numbers[index])
        if binary.is_spent(coder):
            return index
    return len(numbers)


def write(numbers):
    coder = binary.writer(80 * len(numbers))
    code_numbers(coder, binary.new_model(binary.COUNT_CONTEXTS), numbers.copy())
    return binary.written(coder)


def read(data, count):
    numbers = np.zeros(count, np.int64)
    return numbers[
        : code_numbers(binary.reader(data), binary.new_model(binary.COUNT_CONTEXTS), numbers)
    ]


def test_numbers_of_every_length_come_back():
    sizes = (1 << np.arange(25))[:, None] + np.array([-2, -1, 0])
    numbers = np.concatenate([sizes.ravel(), -sizes.ravel()])
    assert np.array_equal(read(write(numbers) + bytes(3), len(numbers)), numbers)


def test_the_size_is_close_to_the_entropy():
    numbers = np.random.default_rng(0).laplace(0, 6, 20_000).round().astype(np.int64)
    shares = np.unique(numbers, return_counts=True)[1] / len(numbers)
    assert len(write(numbers)) < 1.02 * len(numbers) * -(shares * np.log2(shares)).sum() / 8


def test_a_prefix_gives_only_true_numbers_until_the_reader_is_spent():
    numbers = np.random.default_rng(0).integers(-9, 9, 300)
    data = write(numbers)
    starts = [read(data[:length], len(numbers)) for length in range(len(data))]
    assert all(np.array_equal(start, numbers[: len(start)]) for start in starts)
    assert len(starts[-1]) > 285
