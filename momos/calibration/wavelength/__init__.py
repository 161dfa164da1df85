"""Solving the wavelengths from a lamp."""
