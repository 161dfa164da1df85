"""What a pixel makes of an energy, and the sorting of photons into orders."""
