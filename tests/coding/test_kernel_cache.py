import os
import subprocess
import sys

from tests.trees import overwrite

SCRIPT = """
import logging, numpy
from medcomp.coding.tables import TableReader
logging.basicConfig(level="INFO")
assert TableReader(b"").labels((2, 2), 2).shape == (2, 2)
"""


def compiles(cache, prelude=""):
    environment = os.environ | {"MEDCOMP_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", prelude + SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_compiles_once_says_so_and_never_runs_a_damaged_entry(tmp_path):
    assert "Compiling" in compiles(tmp_path)
    assert compiles(tmp_path) == ""
    (entry,) = (tmp_path / "medcomp").iterdir()
    overwrite(entry, 2000)
    assert "Compiling" in compiles(tmp_path)
    assert compiles(tmp_path) == ""


def test_works_when_no_folder_is_writable(tmp_path):
    assert "set MEDCOMP_CACHE_DIR" in compiles(tmp_path, "import os; os.access = lambda *_: False")


def test_does_not_use_a_folder_that_others_can_write(tmp_path):
    (tmp_path / "medcomp").mkdir()
    (tmp_path / "medcomp").chmod(0o777)
    compiles(tmp_path)
    assert list((tmp_path / "medcomp").iterdir()) == []
