from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import example, given
from hypothesis import strategies as st

from momos.errors import MomosError, MomosWarning
from momos.quality import Quality, quality_hdu
from momos.storage import fits as momos_fits
from momos.storage.fits import open_fits
from momos.storage.formats import Provenance

PROVENANCE = Provenance({"flat": ["données 1/l'été & 100%.h5"]}, {"degree": 3, "limit": None})
DATA = np.arange(3000.0).reshape(1, 3, 1000)


def write(path, provenance=PROVENANCE, text="", **cards):
    primary = momos_fits.primary_hdu("spectrum", provenance)
    primary.header.update(cards)
    hdus = [
        primary,
        momos_fits.provenance_hdu(provenance),
        momos_fits.text_hdu("TEXT", text),
        momos_fits.image_hdu("WAVE", DATA, "nm", "a note"),
    ]
    momos_fits.write_fits(path, hdus, overwrite=True)
    return path


def read(path, kind="spectrum"):
    with open_fits(path, kind) as hdus:
        return momos_fits.read_provenance(hdus), momos_fits.native(hdus["WAVE"].data)


@pytest.mark.parametrize("name", ["a.fits", "é b.fits.gz"])
def test_round_trip_and_plain_astropy_reads_it(name, tmp_path):
    provenance, wave = read(write(tmp_path / name))
    assert provenance == PROVENANCE
    assert wave.dtype.isnative
    np.testing.assert_array_equal(wave, DATA)
    with fits.open(tmp_path / name) as hdus:
        hdus.verify("exception")
        assert hdus["WAVE"].header["BUNIT"] == "nm"
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")


@given(st.text(max_size=120))
@example("ends in spaces  \n  \n")
@example("a long name " * 20)
@example("not UTF-8: \udce9")
def test_any_text_survives_in_headers_and_tables(tmp_path_factory, text):
    path = write(tmp_path_factory.getbasetemp() / "text.fits", Provenance({"flat": [text]}), text)
    with open_fits(path) as hdus:
        assert momos_fits.hdu_text(hdus["TEXT"]) == text
        assert momos_fits.read_provenance(hdus).inputs == {"flat": [text]}
        assert unquote(hdus[0].header["INPUT1"], errors="surrogateescape") == f"flat: {text}"


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_a_file_cut_anywhere_is_refused(name, tmp_path):
    path = write(tmp_path / name)
    whole = path.read_bytes()
    for length in {0, 1, 100, len(whole) - 1500, *range(2880, len(whole) - 1500, 1440)}:
        path.write_bytes(whole[:length])
        with pytest.raises(MomosError, match="truncated"):
            read(path)


def test_a_damaged_compressed_file_is_refused(tmp_path):
    path = write(tmp_path / "a.fits.gz")
    whole = path.read_bytes()
    for start in range(60, len(whole) - 40, 400):
        path.write_bytes(whole[:start] + b"\xff" * 20 + whole[start + 20 :])
        with pytest.raises(MomosError, match="damaged"):
            read(path)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"FORMATV": 99}, "version 99.*Upgrade momos"),
        ({"FORMATV": "1"}, "no valid format version"),
        ({"MOMOSFMT": "calibration"}, "is a calibration file. Give a momos spectrum file"),
        ({"MOMOSFMT": "cube"}, "from a newer momos"),
    ],
)
def test_another_kind_or_version_is_refused(cards, cause, tmp_path):
    with pytest.raises(MomosError, match=cause):
        read(write(tmp_path / "a.fits", **cards))


def test_foreign_and_missing_files_are_refused(tmp_path):
    fits.writeto(tmp_path / "image.fits", DATA)
    (tmp_path / "table.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(9000))
    for name, cause in [
        ("image.fits", "not written by momos"),
        ("table.h5", "not a momos spectrum file"),
        ("none.fits", "no file"),
    ]:
        with pytest.raises(MomosError, match=cause):
            read(tmp_path / name)


def test_every_quality_bit_is_named_and_explained_in_the_header():
    header = fits.Header.fromstring(quality_hdu(np.zeros(3, int)).header.tostring())
    assert {
        name: 2 ** int(key[3:]) for key, name in header["BIT?*"].items() if key != "BITPIX"
    } == {flag.name: flag.value for flag in Quality}
    assert all(header.comments[f"BIT{bit}"] for bit in range(len(Quality)))


def test_damage_inside_the_data_is_reported(tmp_path):
    path = write(tmp_path / "a.fits")
    content = bytearray(path.read_bytes())
    with fits.open(path) as hdus:
        start = hdus["WAVE"].fileinfo()["datLoc"] + 5000
    content[start : start + 400] = bytes(400)
    path.write_bytes(content)
    with pytest.warns(MomosWarning, match="WAVE in .* changed"), open_fits(path):
        pass


def test_a_flipped_bit_anywhere_is_noticed(tmp_path):
    path = write(tmp_path / "a.fits")
    whole = path.read_bytes()
    with fits.open(path) as hdus:
        spans = [(h.fileinfo()["hdrLoc"], 80 * len(h.header)) for h in hdus]
        spans += [(h.fileinfo()["datLoc"], h.size) for h in hdus[1:]]
    rng = np.random.default_rng(0)
    for start, size in spans:
        for place in start + rng.integers(0, size, 15):
            content = bytearray(whole)
            content[place] ^= 1 << rng.integers(8)
            path.write_bytes(content)
            with pytest.raises((MomosError, MomosWarning)):
                read(path)


def flagged_file(path):
    flags = np.tile([0, Quality.DEAD], 500)
    primary = momos_fits.primary_hdu("calibration", PROVENANCE)
    hdus = [primary, quality_hdu(flags), momos_fits.provenance_hdu(PROVENANCE)]
    momos_fits.write_fits(path, hdus, overwrite=True)
    return path


def test_users_may_add_flags_with_astropy(tmp_path):
    path = flagged_file(tmp_path / "a.fits")
    with fits.open(path) as hdus:
        assert all(hdu.data is not None for hdu in hdus[1:])
        hdus["DQ"].data[:10] = Quality.BEAM_MAP
        hdus.writeto(tmp_path / "copy.fits")
    with fits.open(path, mode="update") as hdus:
        hdus["DQ"].data[:10] = Quality.BEAM_MAP
        hdus[0].header["OBSERVER"] = "me"
    for edited in (path, tmp_path / "copy.fits"):
        with open_fits(edited) as hdus:
            assert (hdus["DQ"].data[:10] == Quality.BEAM_MAP).all()


@pytest.mark.parametrize("damage", [bytes(8), b"\xff" * 8])
def test_damaged_flags_are_noticed(tmp_path, damage):
    path = flagged_file(tmp_path / "a.fits")
    with fits.open(path) as hdus:
        start = hdus["DQ"].fileinfo()["datLoc"]
    content = bytearray(path.read_bytes())
    content[start : start + 8] = damage
    path.write_bytes(content)
    with pytest.warns(MomosWarning, match="^DQ in .* changed"), open_fits(path):
        pass


def test_a_plain_table_has_checksums_too(tmp_path):
    path = tmp_path / "curve.fits"
    meta = {"MOMOSVER": "1.0.0", "INPUTS": "a long name " * 20 + "."}
    momos_fits.write_fits_table(path, Table({"rate": DATA.ravel()}, meta=meta), overwrite=False)
    assert momos_fits.read_plain_table(path).meta["INPUTS"] == meta["INPUTS"]
    with fits.open(path) as hdus:
        assert [hdu.verify_checksum() for hdu in hdus] == [1, 1]
        assert "LONGSTRN" in hdus[1].header
    content = bytearray(path.read_bytes())
    content[-9000] ^= 1
    path.write_bytes(content)
    with pytest.warns(MomosWarning, match="changed after"):
        momos_fits.read_plain_table(path)
