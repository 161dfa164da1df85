"""Measuring, from an exposure's own photons, how far its gains are from the calibration's."""
