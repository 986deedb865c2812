"""Drivers for gas analyzers."""
