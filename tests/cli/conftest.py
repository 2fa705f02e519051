import pytest
from click.testing import CliRunner

from medcomp.cli import command_line


@pytest.fixture
def run():
    """Run a command, check its exit status, and return its result."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(command_line, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
