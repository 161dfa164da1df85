from pathlib import Path

import pytest

from momos.cli.running import run

FILES = sorted(Path(__file__).parent.glob("v*/*"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_info_describes_each(path, capsys):
    assert run(["info", str(path)]) == 0
    assert path.name in capsys.readouterr().out
