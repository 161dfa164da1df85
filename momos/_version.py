"""The version of momos."""

__version__ = "1.1.0"
