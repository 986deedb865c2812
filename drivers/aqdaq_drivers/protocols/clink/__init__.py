"""Thermo C-Link, for the iSeries and the C series, on a serial port or TCP."""
