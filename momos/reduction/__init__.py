"""The recipe that takes an exposure from photons to its products."""
