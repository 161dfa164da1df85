import csv
import io
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momos import MomosError
from momos.readers.logs import LogRow, read_log

PLAIN = """file,kind,object,ra,dec,reference,fiber,sky
flat.h5,flat,,,,,,
std 1.h5,standard,Feige 110,23:19:58.4,-05:09:56,feige110.fits,2,0 1 3 4
a1.h5,target,WD #1,15.5,-0.5,,,none
"""
ROWS = [
    LogRow(0, "flat.h5", "flat"),
    LogRow(
        0,
        "std 1.h5",
        "standard",
        "Feige 110",
        349.99333,
        -5.16556,
        "feige110.fits",
        (2,),
        (0, 1, 3, 4),
    ),
    LogRow(0, "a1.h5", "target", "WD #1", 15.5, -0.5, sky=()),
]
FORMS = {
    "plain": PLAIN,
    "excel": "\ufeffsep=;\r\n"
    + PLAIN.replace(",", ";").replace("0.5", "0,5").replace("\n", ";;\r\n"),
    "tabs": PLAIN.replace(",", "\t").replace("0 1 3 4", "0-1,3-4").replace("\t2\t", "\t2.0\t"),
    "titled": "Night log, page 1\n\n# "
    + PLAIN.replace("\na1", "\n,,,\n# cloud, then clear\nx,skip\na1"),
    "headings": PLAIN.replace(
        "file,kind,object,ra,dec", "File Name, Type ,TARGET,RA (J2000),Dec [deg]"
    ),
    "remarks": PLAIN.replace("sky\n", "sky,notes\n").replace(",,\n", ',,,"two\nlines, 5"" wide"\n'),
    "markdown": "".join(
        f"| {line.replace(',', ' | ')} |\n|---|:-:|\n" for line in PLAIN.splitlines()
    ),
    "blanks": "file kind object ra dec reference fiber sky\nflat.h5 Flats\n"
    '"std 1.h5" STD "Feige 110" '
    '23:19:58.4 -05:09:56 feige110.fits 2 0,1,3,4\na1.h5 science "WD #1" 15.5 −0.5 - - none',
    "aligned": "".join(
        "".join(f"{cell:16}" for cell in line.split(",")) + "\n" for line in PLAIN.splitlines()
    ),
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    return read_log(tmp_path / "log.csv")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(form, tmp_path):
    rows, faults = read(tmp_path, FORMS[form], "utf-16" if form == "tabs" else "utf-8")
    rounded = [
        replace(row, line=0, ra=row.ra and round(row.ra, 5), dec=row.dec and round(row.dec, 5))
        for row in rows
    ]
    assert (rounded, faults) == (ROWS, [])


def test_every_fault_is_given_with_its_line(tmp_path):
    lines = ["a,tagret", ",flat", "a,target,b,25:00:00,0", "a,target,b,1", "a,target,b,,,,x"]
    rows, faults = read(tmp_path, PLAIN + "\n".join([*lines, "a,target,b,1,5,-0,5,,,1"]))
    causes = ["'tagret'", "no file", "right ascension", "both", "no fibers", "10 cells under 8"]
    assert len(rows) == 3
    assert [line for line, _ in faults] == list(range(5, 11))
    assert all(cause in fault for cause, (_, fault) in zip(causes, faults, strict=True))


def test_units_in_headings_are_heeded(tmp_path):
    (row,), _ = read(tmp_path, "file,kind,ra [h],dec,exptime (min)\na,target,1.5,2,10")
    assert (row.ra, row.exptime) == (22.5, 600)


@pytest.mark.parametrize(
    ("start", "exptime", "read_as"),
    [
        ("2025/09/02 03:30", "1 200", ("2025-09-02T03:30:00", 1200)),
        ("2 Sep 2025 03:30:00", "0,5 min", ("2025-09-02T03:30:00", 30)),
        ("1756783800,5", "2.5", ("1756783800.5", 2.5)),
        ("45902,1", "1", None),
        ("2025-09-02", "1", None),
        ("02/09/2025 03:30", "1", None),
        ("", "1.200", None),
        ("", "0", None),
    ],
)
def test_times_are_read_or_refused_but_not_guessed(start, exptime, read_as, tmp_path):
    rows, faults = read(tmp_path, f"file;kind;start;exptime\na;flat;{start};{exptime}")
    assert [(row.start, row.exptime) for row in rows] == [read_as] * (not faults)
    assert bool(faults) == (read_as is None)


def test_another_table_is_refused(tmp_path):
    with pytest.raises(MomosError, match="no line names the columns file and kind"):
        read(tmp_path, "wavelength,flux\n400,1\n")


@settings(max_examples=60, deadline=None)
@given(st.text("aZ9 ,;|'\"#=<>/\\%α", min_size=1).map(lambda name: " ".join(f"n{name}".split())))
def test_a_name_comes_back_as_it_was_written(tmp_path_factory, name):
    text = io.StringIO()
    csv.writer(text).writerows([["file", "kind", "object"], ["a", "target", name], ["b", "flat"]])
    rows, faults = read(tmp_path_factory.mktemp("log"), text.getvalue())
    assert ([row.object for row in rows], faults) == ([name, ""], [])
