import shutil
from pathlib import Path

import pytest

import medcomp
from medcomp.store import assembly
from tests.trees import SAMPLE, SAMPLE_FILES, overwrite


def test_quick_decodes_nothing(store, monkeypatch):
    monkeypatch.delattr(assembly, "decode_chunk")
    result = medcomp.verify(store, quick=True)
    assert (result.ok, result.quick, result.packs, result.total.files) == (
        True,
        True,
        5,
        SAMPLE_FILES,
    )


def test_against_names_what_differs_or_is_not_stored(store, tmp_path):
    copy = shutil.copytree(SAMPLE, tmp_path / "renamed")
    overwrite(copy / "DICOMDIR", 500)
    (copy / "README.txt").rename(copy / "new.txt")
    result = medcomp.verify(store, against=copy)
    assert {Path(found.path).name: found.cause for found in result.problems} == {
        "DICOMDIR": "differs from its stored version",
        "new.txt": "is not in the store",
    }
    assert (result.compared, result.only_in_store) == (SAMPLE_FILES - 2, 1)
    assert medcomp.verify(store, against=copy, patient="SYNTHETIC-2").compared == 21


def test_against_picks_the_source_by_name(store, source):
    (source / "file").touch()
    medcomp.archive(source, store, name="second")
    assert medcomp.verify(store, against=SAMPLE).ok
    assert medcomp.verify(store, against=source, name="second").ok
    assert not medcomp.verify(store, against=source).ok


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "no such file"), ("", "not a medcomp store"), ("DICOMDIR", "not a medcomp store")],
)
def test_what_is_not_a_store_is_refused(name, message):
    with pytest.raises(medcomp.UsageError, match=message):
        medcomp.verify(SAMPLE / name)
