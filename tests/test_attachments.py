"""What a stream says about its picture is untrusted."""

import msgspec
import numpy as np
import pytest

import medcomp
from medcomp.pictures.picture import Facts, Picture, Skeleton, from_samples, to_samples
from medcomp.store.chunks import compress

SAMPLES = np.zeros((2, 3, 4), np.uint8)


def attachment(facts, dtype="|u1"):
    return compress(msgspec.msgpack.encode([SAMPLES.shape, dtype, facts]))


def in_one_file(slices, name=b"a", before=b""):
    return Facts(skeletons=[Skeleton(name, before, b"", slices, False)])


@pytest.mark.parametrize(
    ("facts", "dtype"),
    [
        (Facts(volumes=0), "|u1"),
        (Facts(volumes=1 << 40), "|u1"),
        (Facts(rescale=[(1, 0)]), "|u1"),
        (Facts(rescale=[(np.inf, 0)] * 2), "|u1"),
        (Facts(), "(,)u1"),
        (in_one_file([0, 1] * 1000), "|u1"),
        (in_one_file([0, 2]), "|u1"),
        (in_one_file([0, 1], b"a/" * 1500 + b"a"), "|u1"),
    ],
)
def test_facts_that_do_not_fit_the_samples_are_refused(facts, dtype):
    assert from_samples(SAMPLES, attachment(in_one_file([1, 0]))).facts.skeletons
    with pytest.raises(medcomp.DamagedError, match="description of its picture"):
        from_samples(SAMPLES, attachment(facts, dtype))


def test_headers_that_would_expand_too_far_are_neither_written_nor_read(monkeypatch):
    monkeypatch.setattr("medcomp.pictures.picture._FREE_BYTES", 0)
    facts = in_one_file([0, 1], before=bytes(1 << 23))
    with pytest.raises(medcomp.UsageError, match="headers are too large"):
        to_samples(Picture(SAMPLES, facts), "name")
    with pytest.raises(medcomp.DamagedError, match="description of its picture"):
        from_samples(SAMPLES, attachment(facts))
