"""The errors and warnings that momos raises for its users.

A message names an argument as Python spells it, in backticks: `resids`, `overwrite=True`. The
command line shows these as its own flags.
"""


class MomosError(ValueError):
    """An input that momos cannot use. The message names the cause and the remedy."""


class CalibrationError(MomosError):
    """Exposures that give no trustworthy calibration, or that do not belong to the one given."""


class MomosWarning(UserWarning):
    """A result that stands, but with a limit its user should know."""
