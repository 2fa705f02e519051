import numpy as np
import pytest

from medcomp.coding import tokens
from medcomp.coding.kernel import kernel
from medcomp.coding.tokens import TOKENS, code_bits, code_large, code_token


@kernel
def code_rows(reading, coder, contexts, rows):
    for row in rows:
        row[1] = code_token(reading, coder, contexts, row[0], row[1])
        row[3] = code_bits(reading, coder, row[2], row[3])
        row[4] = code_large(reading, coder, contexts, 2, row[4])


def even_contexts():
    return tokens.new_contexts(np.ones((3, TOKENS)))


def write(rows):
    coder = tokens.writer(4 * len(rows))
    code_rows(False, coder, even_contexts(), rows.copy())
    return tokens.bits_since(coder, np.zeros(4, int)), tokens.written(coder)


def read(data, rows):
    found = rows * [1, 0, 1, 0, 0]
    code_rows(True, tokens.reader(data), even_contexts(), found)
    return found


@pytest.mark.parametrize("count", [0, 1, 2, 3, 5000])
def test_tokens_bits_and_large_numbers_come_back(count):
    random = np.random.default_rng(count)
    context, token, width, length = random.integers((2, TOKENS, 33, 25), size=(count, 4)).T
    rows = np.c_[context, token, width, random.integers(1 << width), random.integers(1 << length)]
    bits, data = write(rows)
    assert np.array_equal(read(data, rows), rows)
    assert 0 <= len(data) - bits / 8 < 20


def test_skewed_tokens_cost_little_more_than_their_entropy():
    shares = 0.5 ** np.arange(1, TOKENS + 1)
    rows = np.zeros((40_000, 5), np.int64)
    rows[:, 1] = np.random.default_rng(0).choice(TOKENS, len(rows), p=shares / shares.sum())
    ideal = -np.log2(shares[rows[:, 1]]).sum() / 8
    assert ideal < len(write(rows)[1]) < 1.03 * ideal


def test_reading_past_the_end_gives_values_in_range():
    rows = np.tile([1, 0, 9, 0, 0], (500, 1))
    found = read(b"\xff" * 14 + b"\0", rows)
    assert (found >= 0).all()
    assert (found.max(axis=0) < [2, TOKENS, 10, 512, 1 << 25]).all()
