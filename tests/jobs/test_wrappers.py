import io
import shutil
import tarfile
import zipfile

import pytest

import medcomp
from medcomp.jobs import wrappers
from tests.trees import SAMPLE, SAMPLE_FILES, files_below, overwrite


def make_zip(path, members):
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members:
            file.writestr(name, content)
    return path


def make_tar(path, members):
    with tarfile.open(path, "w") as file:
        for name, content, *kind in members:
            info = tarfile.TarInfo(name)
            if kind:
                info.type, info.linkname = kind[0], content
            else:
                info.size = len(content)
            file.addfile(info, None if kind else io.BytesIO(content))
    return path


@pytest.mark.parametrize("form", ["zip", "tar", "gztar", "xztar"])
def test_members_are_archived_under_the_wrappers_name(tmp_path, form):
    wrapper, store = shutil.make_archive(tmp_path / "cd1", form, SAMPLE), tmp_path / "store"
    result = medcomp.archive(wrapper, store)
    assert (result.ok, result.unwrapped, result.routes["native"].files) == (True, True, 38)
    assert medcomp.verify(store, against=wrapper).compared == SAMPLE_FILES
    assert medcomp.archive(wrapper, store).unchanged == SAMPLE_FILES
    assert medcomp.restore(store, tmp_path / "out").ok
    assert files_below(tmp_path / "out/cd1") == files_below(SAMPLE)
    ours, theirs = ((root / "DICOMDIR").stat() for root in (tmp_path / "out/cd1", SAMPLE))
    assert (ours.st_mode, ours.st_mtime) == (theirs.st_mode, pytest.approx(theirs.st_mtime, abs=2))


def test_a_wrapper_inside_a_folder_is_kept_whole(source, tmp_path):
    make_zip(source / "inner.zip", [("a", b"a")])
    assert not medcomp.archive(source, tmp_path / "store").unwrapped
    with medcomp.open(tmp_path / "store") as reader:
        assert reader.read("export/inner.zip") == (source / "inner.zip").read_bytes()


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(("make", "name"), [(make_zip, "x.zip"), (make_tar, "x.tar")])
def test_bad_members_are_named_and_the_rest_archived(tmp_path, make, name):
    members = [
        ("../escape", b"1"),
        ("/abs/ä", b"2"),
        ("twice", b"3"),
        ("twice", b"3"),
        ("twice", b"4"),
    ]
    result = medcomp.archive(make(tmp_path / name, members), tmp_path / "store")
    assert [found.path.split(name)[1] for found in result.problems] == ["/../escape", "/twice"]
    medcomp.restore(tmp_path / "store", tmp_path / "out")
    assert files_below(tmp_path / "out") == {"x/abs/ä": b"2", "x/twice": b"3"}


def test_links_in_a_tar(tmp_path):
    members = [
        ("a", b"1"),
        ("hard", "a", tarfile.LNKTYPE),
        ("soft", "a", tarfile.SYMTYPE),
        ("pipe", "", tarfile.FIFOTYPE),
    ]
    (found,) = medcomp.archive(make_tar(tmp_path / "x.tar", members), tmp_path / "store").problems
    assert found.path.endswith("pipe")
    medcomp.restore(tmp_path / "store", tmp_path / "out")
    assert files_below(tmp_path / "out/x") == dict.fromkeys(["a", "hard", "soft"], b"1")
    assert (tmp_path / "out/x/soft").is_symlink()


@pytest.mark.parametrize(
    ("make", "name", "damage"),
    [
        (make_zip, "x.zip", lambda path: overwrite(path, 1500)),
        (make_tar, "x.tar", lambda path: overwrite(path, 1540)),
        (make_tar, "x.tar", lambda path: path.write_bytes(path.read_bytes()[:1536])),
        (make_tar, "x.tar", lambda path: path.write_bytes(path.read_bytes()[:2500])),
    ],
)
def test_a_damaged_wrapper_is_never_taken_for_complete(tmp_path, make, name, damage):
    damage(make(tmp_path / name, [("a", bytes(1000)), ("b", bytes(1000))]))
    result = medcomp.archive(tmp_path / name, tmp_path / "store")
    assert (result.ok, result.total.files) == (False, 1)
    assert "damaged" in result.problems[0].cause


def test_what_is_no_wrapper_is_refused(tmp_path):
    (tmp_path / "x.zip").write_text("no")
    with pytest.raises(medcomp.UsageError, match="cannot be read as ZIP or tar"):
        medcomp.archive(tmp_path / "x.zip", tmp_path / "store")


def test_expansion_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(wrappers, "ALWAYS_ALLOWED_BYTES", 0)
    with zipfile.ZipFile(tmp_path / "x.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("zeros", bytes(1 << 22))
    with pytest.raises(medcomp.UsageError, match="over 200 times its size"):
        medcomp.archive(tmp_path / "x.zip", tmp_path / "store")
    assert not (tmp_path / "store/packs").exists()
