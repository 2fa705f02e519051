import shutil

import pytest
from hypothesis import settings

import medcomp
from tests.trees import SAMPLE, SHARED

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("../shared, with the real series, is absent")
    return SHARED


@pytest.fixture(scope="session")
def _sample_store(tmp_path_factory):
    store = tmp_path_factory.mktemp("sample") / "store"
    assert medcomp.archive(SAMPLE, store).ok
    return store


@pytest.fixture
def store(_sample_store, tmp_path):
    """A store of the sample export, for the test to keep."""
    return shutil.copytree(_sample_store, tmp_path / "store")


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "export"
    folder.mkdir()
    return folder
