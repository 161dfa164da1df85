import io
import json

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.utils import data

from momos.errors import MomosError, MomosWarning
from momos.sources import phoenix, sky, spectrum

WAVE = "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits"
MODEL = "PHOENIX-ACES-AGSS-COND-2011/Z{0}/lte05800-4.50{0}.PHOENIX-ACES-AGSS-COND-2011-HiRes.fits"
FAULTS = ["silence", "error", "hang-up", "cut", "unsized cut", "page"]
SUN = {"radius": 1 * u.R_sun, "distance": 10 * u.pc}
EDGES = np.array([499.5, 500.5])
API = "/bin/script/skycalc_api.py"


def as_bytes(*hdus):
    fits.HDUList(list(hdus)).writeto(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def goettingen(server):
    server.files[f"/{WAVE}"] = as_bytes(fits.PrimaryHDU(np.linspace(3000, 9000, 3000)))
    for metallicity, flux in (("-0.0", 1e15), ("+0.5", 2e15)):
        server.files["/" + MODEL.format(metallicity)] = as_bytes(
            fits.PrimaryHDU(np.full(3000, flux))
        )
    return server


@pytest.fixture
def eso(server):
    columns = {"lam": np.arange(300.0, 1000), "flux": np.full(700, 2e3), "trans": np.full(700, 0.8)}
    server.files = {
        API: b'{"status": "success", "tmpdir": "one"}',
        "/tmp/one/skytable.fits": as_bytes(fits.PrimaryHDU(), fits.BinTableHDU(Table(columns))),
        "/bin/script/rmtmp.py": b"ok",
    }
    return server


def impatient(fault):
    return data.conf.set_temp("remote_timeout", 0.2 if fault == "silence" else 5)


def test_a_model_is_downloaded_once_and_has_its_units(goettingen):
    # 1e15 erg/s/cm²/cm is 1e5 W/m²/nm, and a photon of 500 nm has 3.9729e-19 J.
    expected = 1e5 / 3.9729e-19 * (6.957e8 / 3.0857e17) ** 2
    assert phoenix(**SUN).photon_flux(EDGES) == pytest.approx(expected, rel=1e-4)
    with pytest.warns(MomosWarning, match=r"nearest is used: 5800 K, log g 4.5, \[Fe/H\] 0\."):
        phoenix(5772 * u.K, log_g=4.44)
    assert len(goettingen.requests) == 2
    assert phoenix(metallicity=0.5, **SUN).photon_flux(EDGES) == pytest.approx(2 * expected, 1e-4)


def test_a_copy_of_the_server_works_as_a_folder(goettingen, tmp_path):
    for name, body in goettingen.files.items():
        (tmp_path / name[1:]).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name[1:]).write_bytes(body)
    local = phoenix(folder=tmp_path, **SUN).photon_flux(EDGES)
    assert not goettingen.requests
    assert local == phoenix(**SUN).photon_flux(EDGES)
    assert local == spectrum(tmp_path / MODEL.format("-0.0"), **SUN).photon_flux(EDGES)
    (tmp_path / WAVE).unlink()
    with pytest.raises(MomosError, match=f"Put {WAVE} beside it"):
        phoenix(folder=tmp_path)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_download_says_how_to_supply_the_file_and_is_not_kept(goettingen, fault):
    goettingen.fault = fault
    with impatient(fault), pytest.raises(MomosError, match=r"Put lte05800.* in a folder"):
        phoenix()
    goettingen.fault = None
    assert phoenix().magnitude("V") == pytest.approx(12)


def test_a_hole_in_the_grid_and_no_network_are_explained(goettingen):
    with pytest.raises(MomosError, match=r"Not Found.*not on the grid"):
        phoenix(12000 * u.K, log_g=0)
    goettingen.shutdown()
    goettingen.server_close()
    with pytest.raises(MomosError, match=r"Cannot download .* in a folder"):
        phoenix()


def test_a_mistake_is_refused_before_any_download(goettingen):
    with pytest.raises(MomosError, match="Unknown band"):
        phoenix(band="Q")
    assert not goettingen.requests


def test_skycalc_is_asked_once_for_what_was_given(eso):
    for _ in range(2):
        answer = sky(airmass=1.5, pwv=5 * u.mm, skycalc={"moon_alt": 10.0})
    assert answer.transmission(EDGES) == pytest.approx(0.8)
    assert answer.radiance(EDGES) == pytest.approx(2)
    asked = json.loads(eso.bodies[0])
    assert [asked[key] for key in ("airmass", "pwv", "moon_alt", "vacair")] == [1.5, 5, 10, "vac"]
    assert asked["observatory"] == "2640"
    assert answer.description.startswith("sky, SkyCalc, airmass 1.5")
    assert eso.requests == [API, "/tmp/one/skytable.fits", "/bin/script/rmtmp.py?d=one"]


@pytest.mark.parametrize("step", [API, ".fits"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_query_says_how_to_supply_a_table_and_is_not_kept(eso, fault, step):
    eso.fault, eso.fault_on = fault, step
    with impatient(fault), pytest.raises(MomosError, match="`table`"):
        sky(skycalc=True)
    eso.fault = None
    assert sky(skycalc=True).transmission(EDGES) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"moon": "full"}, "no parameter moon"),
        ({"pwv": 4}, "pwv must be one of .* 3.5, 5.0"),
        ({"observatory": "5000m"}, "observatory must be one of paranal"),
        ({"wmin": 250}, "wmin must be a bare number from 300 to 30000"),
        ({"wmin": 400 * u.AA}, "bare number"),
        ({"wres": "high"}, "bare number"),
        ({"wmin": 2500}, "must be below wmax"),
        ({"incl_moon": "Y", "moon_target_sep": 120}, "from 15.0 to 105.0 degrees"),
    ],
)
def test_what_is_past_skycalcs_limits_is_not_sent(eso, parameters, message):
    with pytest.raises(MomosError, match=message):
        sky(airmass=2, skycalc=parameters)
    assert not eso.requests


@pytest.mark.parametrize("fault", [None, "refusal"])
def test_a_refusal_is_passed_on_in_the_services_words(eso, fault):
    eso.files[API], eso.fault = (
        b'{"status": "error", "tmpdir": "", "error": "grid too fine"}',
        fault,
    )
    with pytest.raises(MomosError, match="refused the query, saying 'grid too fine'"):
        sky(skycalc=True)


def test_a_table_serves_though_the_server_fails_to_clear_it(eso, monkeypatch):
    monkeypatch.setenv("SKYCALC_CLI_BASE_URL", f"http://127.0.0.1:{eso.server_port}/")
    monkeypatch.delenv("MOMOS_SKYCALC_URL")
    del eso.files["/bin/script/rmtmp.py"]
    assert sky(skycalc=True).transmission(EDGES) == pytest.approx(0.8)
