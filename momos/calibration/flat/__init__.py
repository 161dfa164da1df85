"""Fitting the response of every pixel to a flat."""
