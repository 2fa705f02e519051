import importlib.util
import json

import numpy as np
import pytest

from medcomp.codecs.dht.tables import read_tables
from tests.images import dicom, tissue, write_series


def test_a_series_is_encoded_without_its_headers_and_with_exact_padding(run, source, tmp_path):
    volume = tissue((4, 48, 48), dtype=np.int16)
    volume[:, :9] = -2000
    write_series(source, volume, PixelPaddingValue=-2000)
    run("encode", source, tmp_path / "s", "--codec", "dht", "--psnr", 40, "--tables", "flat")
    assert "no DICOM headers" in run("decode", tmp_path / "s", tmp_path / "out", status=2).stderr
    run("decode", tmp_path / "s", tmp_path / "out.npy")
    decoded = np.load(tmp_path / "out.npy")
    assert np.array_equal(decoded == -2000, volume == -2000)
    error = np.square(decoded[:, 9:] - volume[:, 9:].astype(float)).mean()
    assert 40 <= 10 * np.log10(int(np.ptp(volume[:, 9:])) ** 2 / error) < 40.2


def test_archive_refuses_a_lossy_codec_without_consent(run, source, tmp_path):
    write_series(source, tissue((2, 16, 16)))
    result = run("archive", source, tmp_path / "store", "--codec", "dht", "--psnr", 40, status=2)
    assert "lossy" in result.stderr
    assert not (tmp_path / "store").exists()


def test_trained_tables_repeat_and_encode_takes_them(run, source, tmp_path):
    write_series(source, tissue((5, 64, 64)))
    np.save(source / "volume.npy", tissue((80, 90), 1))
    (source / "README.txt").write_text("no image")
    options = "--ratio", 12, "--generations", 4
    done = json.loads(run("train", source, tmp_path / "a", *options, "--json").stdout)
    assert (done["ok"], done["series"], len(done["best"])) == (True, 2, 4)
    assert 0 <= done["best"][0] <= done["best"][-1]
    assert read_tables(tmp_path / "a").any() == (done["checked"] > 0)
    assert "4 generations on 2 series" in run("train", source, tmp_path / "b", *options).stdout
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    flags = "--codec", "dht", "--ratio", 12, "--tables", tmp_path / "a", "--json"
    assert json.loads(run("encode", source, tmp_path / "s", *flags).stdout)["ratio"] >= 12


def test_training_names_what_it_could_not_read_and_goes_on(run, source, tmp_path):
    np.save(source / "good.npy", tissue((32, 32)))
    (source / "cut").write_bytes(dicom(tissue((32, 32)))[:-100])
    result = run("train", source, tmp_path / "tables", "--psnr", 40, "--generations", 1, status=1)
    assert "cut: its pixels cannot be decoded" in result.stderr
    assert read_tables(tmp_path / "tables").shape == (4, 64)


def test_training_plots_its_convergence(run, source, tmp_path):
    pytest.importorskip("matplotlib", reason="the extra `plot` is not installed")
    np.save(source / "picture.npy", tissue((32, 32)))
    run(
        "train",
        source,
        tmp_path / "t",
        "--psnr",
        40,
        "--generations",
        2,
        "--plot",
        tmp_path / "p.svg",
    )
    assert "Generation" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["export", "t"], "either psnr or ratio"),
        (["absent", "t", "--psnr", 40], "no such file"),
        (["export", "t", "--psnr", 40], "no image to train on"),
        (["export", "export", "--psnr", 40], "exists already"),
        (["export", "t", "--psnr", 40, "--plot", "p.txt"], "ends in .png"),
        (["export", "t", "--psnr", 40, "--plot", "p.png"], "extra `plot`"),
    ],
)
def test_wrong_training_requests_write_nothing(run, source, monkeypatch, arguments, message):
    monkeypatch.chdir(source.parent)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    assert message in run("train", *arguments, status=2).stderr
    assert list(source.parent.iterdir()) == [source]
