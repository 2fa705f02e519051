"""The learned codecs work in an archive wherever the default one does."""

import imagecodecs
import numpy as np
import pytest
from pydicom import uid

from medcomp.codecs.learned import selftest
from medcomp.codecs.registry import codec_named
from tests.images import dicom, encapsulate, tissue
from tests.trees import SAMPLE, packs_of, round_trip

pytestmark = pytest.mark.parametrize("codec", ["learned", "learned-best"])


def test_single_colour_and_recompressed_images(source, tmp_path, codec):
    grey = tissue((90, 100))
    packed = dicom(grey, uid.JPEGLSLossless, PixelData=b"\xfe\xff\0\xe0" * 2)
    (source / "packed").write_bytes(encapsulate(packed, [imagecodecs.jpegls_encode(grey)]))
    (source / "single").write_bytes(dicom(tissue((80, 70), dtype=np.int16)))
    (source / "colour").write_bytes(dicom(tissue((90, 80, 3), dtype=np.uint8), colour=True))
    assert {"native", "jpeg-ls"} <= round_trip(source, tmp_path, codec=codec).routes.keys()
    chunks = [chunk for pack in packs_of(tmp_path / "store") for chunk in pack.index.chunks]
    assert [chunk.codec for chunk in chunks if chunk.slab] == [codec_named(codec).id] * 3


def test_odd_files(shared, tmp_path, codec):
    assert round_trip(shared / "odd", tmp_path, codec=codec).total.ratio > 2


def test_a_failed_self_test_stops_the_job_before_any_image_is_stored(
    run, tmp_path, monkeypatch, codec
):
    monkeypatch.setattr(selftest, "_passes", lambda *_: False)
    done = run("archive", SAMPLE, tmp_path / "store", "--codec", codec, status=1)
    assert f"codec {codec} fails its self-test" in done.stderr
    assert not any(chunk.slab for p in packs_of(tmp_path / "store") for chunk in p.index.chunks)
