"""Photons after the instrument: their tables, good times and histograms."""
