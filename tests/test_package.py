import ast
import subprocess
import sys

import pytest

import medcomp
from scripts.make_sample_series import write_export
from tests.trees import ROOT, SAMPLE, files_below

LAYERS = ["errors", "fields", "workers", "coding", "codecs", "dicom", "store", "pictures", "jobs"]
LAYERS += ["report", "__init__", "cli", "__main__"]


def layer_of(module):
    name = [*module.split("."), "__init__"][1]
    return LAYERS.index(name)


def test_imports_point_down_only():
    for path in (ROOT / "medcomp").rglob("*.py"):
        own = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module == "medcomp":
                modules = [
                    f"medcomp.{a.name}" if a.name in LAYERS else "medcomp" for a in node.names
                ]
            elif isinstance(node, ast.ImportFrom):
                modules = [node.module]
            else:
                modules = (
                    [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                )
            for module in modules:
                assert not module.startswith("medcomp") or layer_of(module) <= own, (path, module)


def test_every_public_name_loads():
    assert [getattr(medcomp, name).__name__ for name in medcomp.__all__] == medcomp.__all__


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], ["numpy", "rich"]),
        (["list", "STORE"], ["numpy"]),
        (["restore", "STORE", "out"], ["pydicom", "SimpleITK", "imagecodecs"]),
    ],
)
def test_commands_load_only_what_they_need(store, tmp_path, arguments, unwanted):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "medcomp",
        *(store if a == "STORE" else a for a in arguments),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert loaded.isdisjoint(unwanted)


def test_the_sample_script_is_repeatable_and_its_export_small(tmp_path):
    for name in "ab":
        write_export(tmp_path / name)
    written = files_below(tmp_path / "a")
    assert written == files_below(tmp_path / "b")
    assert written.keys() == files_below(SAMPLE).keys()
    assert sum(map(len, files_below(SAMPLE).values())) < 6_000_000
