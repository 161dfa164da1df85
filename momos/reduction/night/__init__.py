"""A whole night: from its log, through calibrations and exposures, to a spectrum of each object."""
