"""Extracted spectra, what is done with them, and their files."""
