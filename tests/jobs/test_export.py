import json
import shutil
import tracemalloc

import numpy as np
import pydicom
import pytest
from pydicom import uid

import medcomp
from benchmarks.way_out import independent_pixels
from medcomp.dicom import opened
from medcomp.dicom.transcode import transcode
from medcomp.jobs.export.targets import SYNTAXES
from tests.images import dicom, tissue, write_series
from tests.tools import archived, causes, needs
from tests.trees import SAMPLE, SAMPLE_FILES, files_below, overwrite, pack_of

ODD = [
    "emri_small_big_endian",
    "SC_rgb_expb_16bit_2frame",
    "color-pl",
    "OBXXXX1A_rle",
    "JLSL_RGB_ILV0",
]
SERIES = ["ct_body_siemens_j2k", "ct_chest_ge_lidc_small", "mr_dwi_toshiba", "mr_t1_siemens_jpegll"]
MAY_CHANGE = {"PixelData", "PlanarConfiguration", "PhotometricInterpretation"}


def test_the_command_converts_images_and_names_the_rest(run, store, tmp_path):
    out = tmp_path / "out" / SAMPLE.name
    text = run("export", store, out.parent, "--to", "jpeg-ls").stdout
    assert "Copied unchanged, 1 file: it is not DICOM\n  sample_series/README.txt" in text
    assert "PHANTOM" not in text
    assert (out / "DICOMDIR.source").read_bytes() == (SAMPLE / "DICOMDIR").read_bytes()
    assert not (out / "DICOMDIR").exists()
    syntaxes = [pydicom.dcmread(path).file_meta.TransferSyntaxUID for path in out.rglob("IM*")]
    assert syntaxes == [uid.JPEGLSLossless] * (SAMPLE_FILES - 2)


def test_a_second_run_finishes_the_job_and_overwrites_nothing(run, store, tmp_path):
    out, options = tmp_path / "out", ["--to", "htj2k", "--modality", "CT", "--json"]
    run("export", store, out, *options)
    before, (gone, changed, *_) = files_below(out), sorted(out.rglob("IM*"))
    gone.unlink()
    changed.write_bytes(b"mine")
    result = json.loads(run("export", store, out, *options, status=1).stdout)
    assert (result["written"], result["already_there"]) == (1, 14)
    assert [found["path"] for found in result["problems"]] == [str(changed.relative_to(out))]
    assert files_below(out) == before | {str(changed.relative_to(out)): b"mine"}


@pytest.mark.parametrize("target", ["uncompressed", "png"])
def test_nothing_is_written_through_a_link(source, tmp_path, target):
    (source / "link").symlink_to(tmp_path)
    store = archived(source, {"a/image": dicom(tissue((8, 8)))})
    for folder in ("out/x", "elsewhere"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "out/x/a").symlink_to(tmp_path / "elsewhere")
    result = medcomp.export(store, tmp_path / "out", to=target)
    assert list(causes(result.problems)) == ["a/image"]
    assert causes(result.skipped) == {"link": "it is a symbolic link"}
    assert list((tmp_path / "elsewhere").iterdir()) == []


def test_what_cannot_be_converted_is_copied_and_only_damage_is_a_problem(source, tmp_path):
    files = {
        "dose": dicom(tissue((8, 8)).astype(np.uint32)),
        "report": dicom(tissue((8, 8)), PixelData=None, Rows=None),
        "short": dicom(tissue((8, 8)))[:-9],
    }
    result = medcomp.export(archived(source, files), tmp_path / "out", to="jpeg2000")
    assert files_below(tmp_path / "out/x") == files
    assert causes(result.copied).keys() == {"dose", "report"}
    assert causes(result.problems) == {
        "short": "copied, and not converted: its pixel data is cut short"
    }


def test_a_file_that_is_in_the_syntax_stays_as_it_is_and_a_bare_one_gets_its_meta(source, tmp_path):
    content = dicom(tissue((8, 8)))
    files = {"whole": content, "bare": content[content.index(b"\x08\0\x16\0") :]}
    result = medcomp.export(archived(source, files), tmp_path / "out", to="uncompressed")
    assert (result.ok, result.copied) == (True, [])
    assert (tmp_path / "out/x/whole").read_bytes() == content
    assert pydicom.dcmread(tmp_path / "out/x/bare") == pydicom.dcmread(source / "whole")


@pytest.mark.parametrize(("target", "written"), [("uncompressed", 24), ("nrrd", 3)])
def test_a_damaged_pack_costs_only_its_files(store, tmp_path, target, written):
    pack = pack_of(store, b"CT")
    overwrite(pack.path, pack.size // 2)
    result = medcomp.export(store, tmp_path / "out", to=target)
    assert [(found.path, len(found.files)) for found in result.problems] == [(str(pack.path), 16)]
    assert result.written == len(files_below(tmp_path / "out")) == written


def test_a_single_pack_and_a_store_on_s3_are_exported(store, bucket, tmp_path):
    medcomp.archive(SAMPLE, bucket)
    assert medcomp.export(bucket, tmp_path / "a", to="png", modality="cr").written == 1
    assert medcomp.export(pack_of(store, b"CR").path, tmp_path / "b", to="png").written == 1
    assert files_below(tmp_path / "a") == files_below(tmp_path / "b")


def test_a_lossy_store_gives_its_derived_images(source, tmp_path):
    write_series(source, tissue((3, 32, 32)))
    store = archived(source, allow_lossy=True, max_error=2)
    result = medcomp.export(store, tmp_path / "out", to="jpeg-ls")
    exported = pydicom.dcmread(tmp_path / "out/x/0.dcm")
    assert (result.lossy, result.derived, exported.LossyImageCompression) == (True, 3, "01")
    with medcomp.open(store) as reader:
        assert exported.SOPInstanceUID == reader.dataset("x/0.dcm").SOPInstanceUID != "1.2.3.1"


def test_a_large_file_is_converted_frame_by_frame(monkeypatch, tmp_path):
    monkeypatch.setattr(opened, "_MEMORY_BYTES", 1000)
    content = dicom(np.zeros((200, 256, 256), np.uint16), uid.DeflatedExplicitVRLittleEndian)
    (tmp_path / "in").write_bytes(content)
    with (tmp_path / "in").open("rb") as file, (tmp_path / "out").open("w+b") as out:
        tracemalloc.start()
        transcode(opened.open_dicom(file), SYNTAXES["uncompressed"], out)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 200 * 256 * 256 * 2 / 4


@pytest.mark.parametrize(
    "options",
    [
        ["out", "--to", "nifti", "--window", "lung"],
        ["out", "--to", "png", "--window", "40,0"],
        ["out", "--to", "png", "--patient", "SYNTHETIC*"],
        ["store/out", "--to", "png"],
    ],
)
def test_wrong_usage_writes_nothing(run, store, tmp_path, options):
    dest = tmp_path / options[0]
    assert len(run("export", store, dest, *options[1:], status=2).output.splitlines()) == 1
    assert not dest.exists()


@needs("dcmdjpeg", "dcmdjpls", "dcmdrle", "gdcmraw")
def test_real_files_keep_their_pixels_and_attributes(shared, source, tmp_path):
    """A file of each kind. `benchmarks.way_out dicom` judges them all."""
    for name in SERIES:
        shutil.copy(min((shared / "corpus" / name).iterdir()), source / name)
    for name in ODD:
        shutil.copy(shared / f"odd/pydicom-data/{name}.dcm", source / name)
    store = archived(source)
    expected = {path.name: independent_pixels(path) for path in source.iterdir()}
    for target in SYNTAXES:
        result = medcomp.export(store, tmp_path / target, to=target)
        palettes = {"OBXXXX1A_rle"} if target == "jpeg-xl" else set()
        assert (result.problems, causes(result.copied).keys()) == ([], palettes)
        for name, pixels in expected.items():
            assert np.array_equal(independent_pixels(tmp_path / target / "x" / name), pixels), name
    for name in expected:
        before, after = (
            pydicom.dcmread(folder / name, force=True) for folder in (source, tmp_path / "htj2k/x")
        )
        changed = {e.keyword for e in before if e.tag.element and e.value != after[e.tag].value}
        assert changed <= MAY_CHANGE, name
