"""Run each example in a folder of its own, with the files of ``momos demo`` if it names them."""

from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Run the demo once."""
    from momos.cli.demo import demo

    folder = tmp_path_factory.mktemp("demo")
    demo(folder, quiet=True)
    return folder


@pytest.fixture(autouse=True)
def _own_folder(
    request: pytest.FixtureRequest, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.chdir(tmp_path)
    if "momos-demo/" in request.node.dtest.docstring:
        Path("momos-demo").symlink_to(request.getfixturevalue("demo_folder"))
