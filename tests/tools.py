"""Programs that judge medcomp's output, and what the tests of the ways out share."""

import sys

import pytest

import medcomp
from benchmarks.servers import system_tool

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="memory is capped only on Linux")


def needs(*tools):
    absent = [tool for tool in tools if not system_tool(tool)]
    return pytest.mark.skipif(bool(absent), reason=f"{', '.join(absent)}: not installed")


def archived(source, files=None, **options):
    """A store of `source` and these further files, in which paths start with "x/"."""
    for name, content in (files or {}).items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(content)
    assert medcomp.archive(source, source.parent / "store", name="x", **options).ok
    return source.parent / "store"


def causes(notes):
    return {note.path.removeprefix("x/"): note.cause for note in notes}
