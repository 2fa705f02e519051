import json
import os
import pty
import subprocess
import sys

import pytest

import medcomp
from tests.images import dicom, tissue
from tests.trees import SAMPLE, SAMPLE_FILES, files_below, overwrite, pack_of


def test_the_main_job_prints_a_summary_per_modality(run, tmp_path):
    store, out = tmp_path / "store", tmp_path / "out"
    for arguments in (
        ["archive", SAMPLE, store, "--codec", "tree", "--jobs", 2],
        ["verify", store],
        ["restore", store, out],
    ):
        result = run(*arguments)
        table = [line.split()[:2] for line in result.stdout.splitlines()[1:6]]
        assert table == [["CR", "1"], ["CT", "16"], ["MR", "21"], ["other", "2"], ["total", "40"]]
        assert "SHA-256" in result.stdout
        assert "PHANTOM" not in result.output
        assert result.stderr == ""
    assert files_below(out / SAMPLE.name) == files_below(SAMPLE)


def test_json_is_one_document(run, tmp_path):
    store = tmp_path / "store"
    for arguments in (
        ["archive", SAMPLE, store],
        ["verify", store, "--quick"],
        ["restore", store, tmp_path / "out"],
    ):
        document = json.loads(run(*arguments, "--json").stdout)
        assert (document["ok"], document["total"]["files"]) == (True, SAMPLE_FILES)
        assert document["modalities"]["CT"]["ratio"] > 2
    listed = json.loads(run("list", store, "--json", "--patient", "SYNTHETIC-2").stdout)
    assert sorted(series["files"] for series in listed["series"]) == [1, 20]
    failed = json.loads(run("verify", tmp_path / "absent", "--json", status=2).stdout)
    assert not failed["ok"]
    assert "no such file" in failed["error"]


def test_a_listed_time_restores_that_version(run, source, tmp_path):
    for content in ("first", "second"):
        (source / "file").write_text(content)
        run("archive", source, tmp_path / "store")
    moment = run("list", tmp_path / "store", "--versions").stdout.splitlines()[1].split()[0]
    run("restore", tmp_path / "store", tmp_path / "out", "--as-of", moment)
    assert (tmp_path / "out/export/file").read_text() == "first"


def test_damage_gives_status_1_and_names_the_files(run, store, tmp_path):
    pack = pack_of(store, b"CR")
    overwrite(pack.path, pack.size // 2)
    for arguments in (["verify", store], ["restore", store, tmp_path / "out"]):
        assert run(*arguments, status=1).stderr.splitlines() == [
            f"{pack.path}: slab 0 is damaged (it fails its checksum); this affects 1 file:",
            f"  {pack.index.entries[0].path.decode()}",
        ]


@pytest.mark.parametrize(
    "arguments",
    [
        ["archive", "absent", "store"],
        ["archive", SAMPLE, "store", "--name", "../x"],
        ["archive", "", "store"],
        ["archive", SAMPLE, ""],
        ["repair", SAMPLE],
        ["run", "absent.toml"],
        ["list", SAMPLE],
        ["restore", SAMPLE, "out"],
    ],
)
def test_wrong_usage_gives_status_2_and_one_line(run, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run(*arguments, status=2).output.splitlines()) == 1
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (ValueError("SECRET"), 1)])
def test_interrupts_and_faults_show_no_traceback_or_data(run, monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(medcomp, "verify", fail)
    (line,) = run("verify", "store", status=status).output.splitlines()
    assert "SECRET" not in line
    if status == 1:
        with pytest.raises(ValueError, match="SECRET"):
            run("--debug", "verify", "store")


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_header_text_and_names_cannot_drive_the_terminal(run, source, tmp_path):
    content = dicom(tissue((8, 8)), PatientName="[bold]\x07X", Modality="\x1b[2J")
    (source / os.fsdecode(b"\x1b]0;\xff")).write_bytes(content)
    text = run("archive", source, tmp_path / "store").output
    text += (
        run("list", tmp_path / "store").output + run("list", tmp_path / "store", "--files").output
    )
    assert "[bold]\\x07X" in text
    assert text.replace("\n", "").isprintable()


def test_progress_bars_go_to_a_terminals_standard_error(store):
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "medcomp", "verify", store, "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    assert json.loads(done.stdout)["ok"]
    assert b"Verifying" in os.read(reader, 1 << 16)
    os.close(reader)
    os.close(terminal)


def test_verify_leads_to_repair_and_repair_mends(run, tmp_path):
    store = tmp_path / "store"
    run("archive", SAMPLE, store, "--parity", 3)
    overwrite(pack_of(store, b"CT").path, 0, 4096)
    assert f"Run `medcomp repair {store}`" in run("verify", store, status=1).stdout
    assert run("repair", store).stdout.startswith("Mended packs/")
    assert "goes on with 4 packs" in run("verify", store, "--budget", "0s").stdout
    assert "such as" in run("verify", store, "--budget", "soon", status=2).stderr
    pack_of(store, b"CR").path.unlink()
    assert "--accept-loss" in run("repair", store, status=1).stdout
    assert "given up for good; this affects 1 file" in run("repair", store, "--accept-loss").stderr
