import platformdirs
import pytest

from jaxmc.cli import main


@pytest.fixture(autouse=True)
def cache_folder(monkeypatch, tmp_path_factory):
    """Where commands keep compiled programs, in place of the user's own folder."""
    home = tmp_path_factory.mktemp("home")
    for name in ("HOME", "XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(name, str(home))
    return platformdirs.user_cache_path("jaxmc", appauthor=False)


@pytest.fixture
def jaxmc(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder. It returns its output, or its one line of error."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        try:
            code = main(command.split(" ") if command else [])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        if status == 0:
            return out + err
        assert out == ""
        assert err.startswith("jaxmc: error: ")
        assert err.count("\n") == 1
        return err

    return run
