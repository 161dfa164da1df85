import pulsars
import pytest
from lab import GAUSSIAN, Lab


@pytest.fixture(scope="session")
def lab():
    return Lab(lines=GAUSSIAN, dead_time=50e-6)


@pytest.fixture(scope="session")
def bench(tmp_path_factory):
    return tmp_path_factory.mktemp("bench")


@pytest.fixture(scope="session")
def calibration(lab, bench):
    return pulsars.calibrate(lab, bench)
