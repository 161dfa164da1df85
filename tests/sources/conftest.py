import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from astropy.config import set_temp_cache
from astropy.utils import data

from momos.instrument.instrument import Instrument
from momos.sources.samples import centers


@pytest.fixture(scope="session")
def instrument():
    return Instrument()


@pytest.fixture
def saved(tmp_path):
    def save(header, *columns, name="table.csv"):
        np.savetxt(tmp_path / name, np.transpose(columns), "%.12g", ",", header=header, comments="")
        return tmp_path / name

    return save


@pytest.fixture(scope="session")
def line_center():
    """Return the centroid of the half of a line, bright or dark, that is farthest from its ends."""

    def find(flux, near, half_width):
        edges = np.linspace(near - half_width, near + half_width, 401)
        values = flux(edges)
        excess = np.abs(values - np.median(np.r_[values[:40], values[-40:]]))
        return np.average(centers(edges), weights=np.maximum(excess - excess.max() / 2, 0))

    return find


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.bodies.append(self.rfile.read(int(self.headers.get("Content-Length", 0))))
        body = self.server.files.get(self.path.partition("?")[0])
        fault = self.server.fault if self.path.endswith(self.server.fault_on) else None
        if fault == "silence":
            self.server.finished.wait(10)
        elif fault == "error" or body is None:
            self.send_error(500 if fault else 404)
        elif fault != "hang-up":
            sent = {"cut": body[:-4000], "unsized cut": body[:-4000], "page": b"<html>Log in"}
            self.send_response(400 if fault == "refusal" else 200)
            if fault not in ("unsized cut", "page"):
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(sent.get(fault, body))

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server on loopback that stands in for every host, with empty caches."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.bodies = {}, [], []
        server.fault, server.fault_on, server.finished = None, "", threading.Event()
        for variable in ("MOMOS_PHOENIX_URL", "MOMOS_SKYCALC_URL"):
            monkeypatch.setenv(variable, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with set_temp_cache(tmp_path), data.conf.set_temp("remote_timeout", 5):
            yield server
        server.finished.set()
        server.shutdown()
