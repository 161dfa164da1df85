from pathlib import Path

import astropy.units as u
import pytest
from hypothesis import settings

import momos

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("other people's files are kept outside the project, in ../shared/data")
    return SHARED_DATA


class Observatory:
    """An instrument with its calibration, through the whole simulation and reduction."""

    def __init__(self, folder, settings, flat_time):
        self.folder, self.exposures = folder, 0
        self.instrument = momos.Instrument.load().replace(settings)
        flat, lamp = self.expose("flat", flat_time), self.expose("lamp", 20)
        self.calibration = momos.calibrate(flat, lamp)

    def expose(self, source, seconds, **options):
        self.exposures += 1
        path = self.folder / f"{self.exposures}.h5"
        options = {"instrument": self.instrument, **options}
        return momos.simulate(source, path, exptime=seconds * u.s, **options)

    def observe(self, source, seconds, **options):
        return momos.extract(self.expose(source, seconds, **options), self.calibration)


@pytest.fixture(scope="session")
def make_observatory(tmp_path_factory):
    return lambda *arguments: Observatory(tmp_path_factory.mktemp("night"), *arguments)


@pytest.fixture(scope="session")
def observatory(make_observatory):
    return make_observatory({"faults.shift": 3.3, "faults.cosmic_ray_rate": "2 Hz"}, 5)
