"""Released names, keywords and defaults must last: add to these lists, and never take away."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest
from specutils import SpectrumList

import momos

SIGNATURES = {
    "Calibration.read": "path",
    "Calibration.write": "path, *, overwrite=False",
    "Instrument.load": "source='on-blaze'",
    "Instrument.replace": "changes",
    "Instrument.nominal": "",
    "Instrument.write": "path, *, overwrite=False",
    "Instrument.to_toml": "",
    "ObservationInfo.airmass": "times=None",
    "ObservationInfo.altitude": "times=None",
    "ObservationInfo.barycentric_delay": "times=None",
    "ObservationInfo.barycentric_time": "times=None",
    "ObservationInfo.barycentric_velocity": "times=None",
    "Series.light_curve": "band=None, *, fiber=0",
    "Series.read": "path",
    "Series.write": "path, *, overwrite=False",
    "Spectra.orders": "fiber=0",
    "Spectra.divide_flat": "",
    "Spectra.subtract_sky": "fiber, *, scale=1.0",
    "Spectra.calibrate_flux": "standard, reference, *, fiber=None, telluric=True",
    "Spectra.with_observation": "*, airmass=None, **known",
    "Spectra.correct_extinction": "curve=None",
    "Spectra.correct_telluric": "standard, reference=None, *, fiber=None",
    "Spectra.to_barycentric": "",
    "Spectra.to_air": "",
    "Spectra.merge": "fiber=0, *, resolving_power=None, snr=None, edges=None",
    "Spectra.coadd": "*others, fiber=0, resolving_power=None, snr=None, edges=None",
    "Spectra.predict": "model, *, sky=None",
    "Spectra.likelihood": "fiber=0, *, band=None, sky=None",
    "Likelihood.__call__": "model",
    "Likelihood.predict": "model",
    "radial_velocity": "spectra, template, *, fiber=0, band=None, search=1000. km / s",
    "Spectra.read": "path",
    "Spectra.write": "path, *, resolving_power=None, snr=None, edges=None, overwrite=False",
    "Spectra.write_merged": "path, fiber=0, *, resolving_power=None, snr=None, edges=None, "
    "overwrite=False",
    "calibrate": "flat=None, lamp=None, *, dark=None, lasers=None, atlas='hgar', "
    "instrument=None, resids=None, "
    "reuse=None, fitter='compiled', solver='weighted', degree=None, residual_limit=None, "
    "output=None, overwrite=False, threads=None, scheduler=None, progress=None",
    "convert": "raw, output, *, beam_map=None, start=None, exptime=None, instrument=None, "
    "add_baseline=False, to=None, overwrite=False, threads=None, progress=None",
    "design": "instrument='on-blaze', *, source=None, exptime=20. s, sky=None, sky_fibers=None, "
    "bleed_limit=0.01, snr=10, band='V', per='pixel', wavelength=None, line_width=0. km / s, "
    "flat_counts=None, like=None, ccd=False",
    "search": "band=None, instrument='on-blaze', *, catalog=None, focal_length=None, "
    "bleed_limit=None, source=None, exptime=20. s, sky=None, flat_counts=None",
    "Search.instrument": "rank",
    "simulate_series": "source, output, exposures, *, exptime=20. s, start=None, overwrite=False, "
    "**options",
    "follow": "folder, calibration, *, until_snr=None, until_idle=None, on_update=None, "
    "beam_map=None, fiber=0, resolving_power=None, method='likelihood', reject_bursts=True, "
    "track_gain=True, check_live_time=True, recipe=None, output=None, plot=None, overwrite=False, "
    "threads=None",
    "extract": "targets, calibration, *, method='likelihood', time_range=None, "
    "reject_bursts=True, track_gain=True, "
    "check_live_time=True, recipe=None, output=None, overwrite=False, threads=None, "
    "scheduler=None, progress=None",
    "extract_series": "targets, calibration, *, time_bin=None, "
    "period=None, phase_bins=None, epoch=None, period_derivative=None, topocentric=False, "
    "method='likelihood', time_range=None, "
    "reject_bursts=True, track_gain=True, "
    "check_live_time=True, output=None, overwrite=False, threads=None, "
    "scheduler=None, progress=None",
    "light_curve": "targets, calibration, *, time_bin=None, "
    "period=None, phase_bins=None, epoch=None, period_derivative=None, topocentric=False, "
    "band=None, fiber=0, time_range=None, "
    "reject_bursts=True, track_gain=True, "
    "check_live_time=True, output=None, overwrite=False, threads=None, scheduler=None, "
    "progress=None",
    "photon_list": "targets, calibration, *, period=None, epoch=None, period_derivative=None, "
    "topocentric=False, time_range=None, reject_bursts=True, "
    "track_gain=True, "
    "check_live_time=True, output=None, overwrite=False, threads=None, scheduler=None, "
    "progress=None",
    "pixel_response": "counts, instrument, pixels, *, fiber=0, energy=None",
    "draft_log": "folder, output, *, overwrite=False",
    "reduce": "log, output, *, instrument=None, resids=None, extinction=None, overwrite=False, "
    "threads=None, scheduler=None, progress=None",
    "read_truth": "tables",
    "simulate": "source, output, *, instrument='on-blaze', exptime=20. s, seed=0, peak_rate=None, "
    "sky=None, light_curve=None, like=None, target=None, ra=None, dec=None, start=None, "
    "overwrite=False, threads=None, scheduler=None, progress=None",
    "sources.Source.magnitude": "band='V'",
    "sources.blackbody": "temperature=5800. K, *, magnitude=None, band='V', radius=None, "
    "distance=None, radial_velocity=None, redshift=0.0",
    "sources.changing": "spectra, *, times=None, period=None",
    "sources.dark": "",
    "sources.flat": "",
    "sources.laser": "wavelength=600. nm",
    "sources.lamp": "atlas='hgar', *, wave_unit=None, medium=None, redshift=0.0",
    "sources.phoenix": "temperature=5800. K, *, log_g=4.5, metallicity=0.0, folder=None, "
    "magnitude=None, band='V', radius=None, distance=None, "
    "radial_velocity=None, redshift=0.0",
    "sources.sky": "*, airmass=None, pwv=None, table=None, skycalc=False, seeing=None, moon=None, "
    "moon_separation=None, moon_altitude=None",
    "sources.spectrum": "origin, /, *, wave_unit=None, flux_unit=None, medium=None, "
    "flux_column=None, magnitude=None, band='V', radius=None, distance=None, "
    "radial_velocity=None, redshift=0.0",
    "plots.plot": "source, *, kind=None, fiber=0, pixel=None, order=None, band=None, truth=None, "
    "calibration=None, instrument=None, resids=None, output=None, overwrite=False, "
    "show=False",
    "plots.write_report": "calibration, path, *, overwrite=False",
}
#: Each class, with its public attributes. Its methods are above.
CLASSES = {
    "Calibration": "instrument notes wavelength wavelength_error line_width quality center sigma",
    "CalibrationError": "",
    "Conversion": "paths photons start exptime live_time counts",
    "Design": "instrument orders gaps samples bleed bleed_limit least_resolving_power snr "
    "median_snr peak_rate magnitude limiting_magnitude time_to_snr limiting_line_flux "
    "velocity_precision saturating_magnitude peak_wavelength comparison",
    "Search": "table best",
    "Instrument": "shape orders wavelength blaze_efficiency",
    "Likelihood": "wavelength used",
    "MomosError": "",
    "MomosWarning": "",
    "Night": "spectra verdicts failed warnings page",
    "ObservationInfo": "object ra dec start end site mean_time time",
    "PixelResponse": "energy density cdf phase",
    "Quality": "",
    "RadialVelocity": "velocity error calibration_error template_error frame correction "
    "significance orders",
    "Recipe": "sky_lines sky_fibers sky_scale reference standard standard_fiber telluric "
    "extinction divide_flat barycentric air",
    "Series": "instrument period phase_edges time_edges exposure wavelength quality counts error",
    "Simulation": "paths photons truth",
    "Spectra": "instrument wavelength counts error covariance quality exposure steps "
    "good_times live_time "
    "observation airmass",
    "Truth": "wavelength counts center sigma dead hot bursts instrument live_time exchanged",
    "sources.Sky": "",
    "sources.Source": "description is_lamp",
}
INSTRUMENT_KEYS = {
    "": "name bandpass filters grating spectrograph detector telescope faults",
    "grating": "groove_spacing blaze_angle incidence_angle diffraction_angle",
    "spectrograph": "orders focal_length resolving_power fibers",
    "detector": "pixels pixel_size resolving_power reference_wavelength dead_time pileup_time "
    "trigger_threshold max_count_rate resolving_power_spread gain_spread phase_unit seed "
    "chips chip_gap quantum_efficiency",
    "telescope": "area throughput fiber_diameter latitude longitude height",
    "faults": "slope_fall slope_fall_spread tail_fraction tail_length dead_fraction hot_fraction "
    "hot_rate shift focal_length_error reversed cosmic_ray_rate cosmic_ray_share "
    "cosmic_ray_duration distortion lateral_color chip_gap_error floor_fraction width_exponent "
    "measured_lines threshold_spread dark_rate hot_switch_time pulse_decay_time gain_droop "
    "riding_share gain_drift gain_scatter fiber_throughput exchanged_pairs outages repeats "
    "overrun",
}
QUALITY_BITS = (
    "BEAM_MAP DEAD HOT FEW_PHOTONS BAD_FIT ORDER_AMBIGUOUS UNLIT NO_WAVELENGTH MISFIT SATURATED "
    "NO_SKY NO_RESPONSE NO_DATA"
)
MEMBERS = {f"{name}.{member}" for name, members in CLASSES.items() for member in members.split()}
PINNED = {*SIGNATURES, *CLASSES, *MEMBERS}


def find(name):
    return attrgetter(name)(momos)


def signature(function):
    """Write a signature without its annotations, which may change."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return re.sub(r"<Quantity (.*?)>", r"\1", str(inspect.Signature(bare)))[1:-1]


def documented():
    """Yield every name that docs/api.rst shows."""
    page = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    for package, text in re.findall(
        r"\.\. module:: momos\.?(\w*)(.*?)(?=\.\. module|\Z)", page, re.S
    ):
        for short, options in re.findall(r"\.\. auto\w+:: (\w+).*\n((?: +\S.*\n)*)", text):
            name = f"{package}.{short}".lstrip(".")
            yield name
            members = re.findall(r"\w+", options.partition(":members:")[2])
            section = inspect.getdoc(find(name)).partition("Attributes\n----------\n")[2]
            members += re.findall(r"\w+", " ".join(re.findall(r"^(\w.*) : ", section, re.M)))
            yield from (f"{name}.{member}" for member in members)


def test_the_exported_names_are_pinned():
    exported = set(momos.__all__) - {"__version__", "plots", "sources"}
    exported |= {f"{part}.{name}" for part in ("plots", "sources") for name in find(part).__all__}
    assert exported == {name for name in PINNED if name.rpartition(".")[0] not in CLASSES}


@pytest.mark.parametrize("name", SIGNATURES)
def test_keywords_and_defaults_are_pinned(name):
    assert signature(find(name)) == SIGNATURES[name]


@pytest.mark.parametrize("name", CLASSES)
def test_attributes_are_pinned(name):
    assert set(CLASSES[name].split()) <= {*dir(find(name)), *inspect.get_annotations(find(name))}


def test_the_manual_shows_all_that_is_pinned_and_nothing_else():
    assert set(documented()) == PINNED


@pytest.mark.parametrize("section", INSTRUMENT_KEYS)
def test_instrument_keys_are_pinned(section):
    instrument = momos.Instrument.load()
    fields = dataclasses.fields(getattr(instrument, section, instrument))
    assert {field.name for field in fields} == set(INSTRUMENT_KEYS[section].split())


def test_quality_bits_are_pinned():
    expected = {name: 2**bit for bit, name in enumerate(QUALITY_BITS.split())}
    assert {flag.name: flag.value for flag in momos.Quality} == expected


def test_base_classes_are_pinned():
    assert issubclass(momos.Spectra, SpectrumList)
    assert issubclass(momos.CalibrationError, momos.MomosError)
    assert issubclass(momos.MomosError, ValueError)
    assert issubclass(momos.MomosWarning, UserWarning)
    assert issubclass(momos.sources.Sky, momos.sources.Source)


def test_type_checkers_see_every_lazy_name():
    tree = ast.parse(inspect.getsource(momos))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert set(momos.__all__) <= {alias.name for node in imports for alias in node.names}


def test_importing_momos_loads_nothing_slow():
    check = "import momos, sys; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
