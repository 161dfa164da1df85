import gzip

import pytest

from momos.errors import MomosError, MomosWarning
from momos.instrument.instrument import Instrument
from momos.readers import text
from momos.readers.text import read_text

CLEAN = 'name = "Ångström"\n\n[detector]\npixel_size = "25 µm"\n'
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_encoding_and_line_end_gives_the_clean_text(tmp_path, encoding, line_end):
    path = tmp_path / "bench.toml"
    path.write_bytes(CLEAN.replace("\n", line_end).encode(encoding))
    assert read_text(path) == CLEAN
    assert Instrument.load(path).detector.pixel_size.to_value("um") == 25


@pytest.mark.parametrize("encoding", ["mac-roman", "cp850"])
def test_the_angstrom_sign_survives_other_western_code_pages(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_bytes("wave [Å]".encode(encoding))
    assert read_text(path) == "wave [Å]"


def test_another_alphabet_in_an_unnamed_code_page_is_warned_of(tmp_path):
    (path := tmp_path / "a.txt").write_bytes("Спектр\n400 1".encode("cp1251"))
    with pytest.warns(MomosWarning, match="code page"):
        assert read_text(path).endswith("400 1")


def test_gzip_and_code_fences_are_undone(tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(b"```toml\na = 1\n```"))
    assert read_text(path) == "\na = 1\n"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "Save it as CSV"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\1", "not a text file"),
        ("400 1".encode("utf-16")[:-1], "cut short"),
        (gzip.compress(b"400 1\n" * 99)[:-12], "Cannot read"),
        (b"1" * 2000, "past the limit"),
    ],
    ids=["workbook", "binary", "utf-16", "gzip", "huge"],
)
def test_what_is_not_text_is_refused_by_cause(tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 1000)
    (path := tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(MomosError, match=cause):
        read_text(path)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(MomosError, match=f"Cannot read .*{path.name}"):
            read_text(path)
