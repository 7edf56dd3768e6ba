import pytest

from pplpd.cli.main import main


@pytest.fixture
def run(pair, capsys):
    """The command line in this process, at the first daemon of the module's `pair`."""

    def run(*words, status=0):
        returned = main([*map(str, words), "-c", str(pair[0].config)])
        output = capsys.readouterr()
        assert returned == status, output.err
        return output

    return run
