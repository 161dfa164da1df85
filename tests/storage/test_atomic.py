import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from momos.errors import MomosError
from momos.storage.atomic import atomic_output, atomic_outputs, check_output

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and devices")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "résumé 1.txt"
    path.write_text("old")
    return path


def write(path, text, then=lambda: None, overwrite=True):
    with atomic_output(path, overwrite=overwrite) as temporary:
        temporary.write_text(text)
        then()


def folder(path):
    return {file.name: file.read_text() for file in path.parent.iterdir()}


def test_the_old_file_stands_until_the_new_one_is_whole(old):
    during = []
    write(old, "new", lambda: during.append(old.read_text()))
    assert (during, folder(old)) == (["old"], {old.name: "new"})


@pytest.mark.parametrize(
    ("failure", "seen", "words"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt, None),
        (OSError(errno.ENOSPC, "errno = 28"), MomosError, "résumé 1.txt: No space left"),
        (OSError("short write"), MomosError, "short write"),
    ],
)
def test_a_failure_leaves_only_the_old_file(old, failure, seen, words):
    def fail():
        raise failure

    with pytest.raises(seen, match=words):
        write(old, "half", fail)
    assert folder(old) == {old.name: "old"}


def test_a_file_that_appears_meanwhile_is_kept_and_stops_the_whole_set(tmp_path):
    paths = [tmp_path / "a", tmp_path / "b"]

    def write_set():
        with atomic_outputs(paths, overwrite=False) as temporaries:
            for temporary in temporaries:
                temporary.write_text("ours")
            paths[1].write_text("theirs")

    with pytest.raises(MomosError, match="appeared"):
        write_set()
    assert folder(paths[0]) == {"b": "theirs"}


def test_refusals(old):
    for path, overwrite, cause in [
        (old, False, "overwrite=True"),
        (old.parent, True, "a folder"),
        (old.parent / "none" / "a", True, "no folder"),
        (old / "a", True, "no folder"),
        (old.parent / ("x" * 300), True, "Cannot write"),
    ]:
        with pytest.raises(MomosError, match=cause):
            check_output(path, overwrite=overwrite)
    assert folder(old) == {old.name: "old"}


def test_a_read_only_folder_or_file_is_refused(old, monkeypatch):
    # Real permissions do not bind root, as whom tests often run.
    def deny(*arguments, **options):
        raise PermissionError(errno.EROFS, "")

    monkeypatch.setattr(Path, "touch", deny)
    with pytest.raises(MomosError, match="Read-only file system"):
        check_output(old.with_name("new"), overwrite=False)
    monkeypatch.setattr(os, "access", lambda *arguments: False)
    with pytest.raises(MomosError, match="write-protected"):
        check_output(old, overwrite=True)


def test_the_longest_name_in_wide_characters_can_be_written(tmp_path):
    path = tmp_path / ("\N{TELESCOPE}" * 62)
    write(path, "new")
    assert folder(path) == {path.name: "new"}


@posix_only
def test_an_input_is_never_replaced_under_any_name(old):
    (link := old.with_name("link")).symlink_to(old)
    (twin := old.with_name("twin")).hardlink_to(old)
    for path in (old, link, twin):
        with pytest.raises(MomosError, match="also an input"):
            check_output(path, overwrite=True, inputs=[None, "flat", str(old)])


@posix_only
def test_a_link_is_followed_and_a_private_file_stays_private(old):
    (link := old.with_name("link")).symlink_to(old)
    old.chmod(0o600)
    write(link, "new")
    assert (link.is_symlink(), old.read_text(), old.stat().st_mode & 0o777) == (True, "new", 0o600)


@posix_only
def test_a_pipe_or_a_loop_of_links_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    for name in ("pipe", "loop"):
        with pytest.raises(MomosError, match="Cannot write"):
            check_output(tmp_path / name, overwrite=True)


WRITER = """
import sys
from momos.storage.atomic import atomic_outputs
with atomic_outputs(sys.argv[1:], overwrite=True) as temporaries:
    for temporary in temporaries:
        temporary.write_text("theirs")
    print(flush=True)
    input()
"""


@pytest.mark.parametrize("killed", [True, False])
def test_the_next_run_clears_what_a_kill_left_but_not_live_work(old, killed):
    other = old.with_name("other")
    command = [sys.executable, "-c", WRITER, old, other]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        if killed:
            process.kill()
            process.wait()
        assert len(list(old.parent.glob(".*.part"))) == 2
        write(old, "ours")
        if not killed:
            process.communicate(b"\n")
    both = {old.name: "theirs", other.name: "theirs"}
    assert folder(old) == ({old.name: "ours"} if killed else both)


def test_only_leftovers_of_the_same_output_are_cleared(old):
    kept = [".other.0123abcd.part", f".{old.name}.mine.part", f"{old.name}.0123abcd.part"]
    for name in (f".{old.name}.0123abce.part", *kept):
        old.with_name(name).touch()
    with atomic_output(old, overwrite=True) as temporary:
        temporary.write_text("outer")
        write(old, "inner")
    assert folder(old) == {old.name: "outer", **dict.fromkeys(kept, "")}
