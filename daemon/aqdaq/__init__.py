"""The data logger of an air-quality monitoring station."""

__version__ = "0.2.0"
