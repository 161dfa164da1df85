"""The files that readouts write, and their conversion to and from photon tables."""
