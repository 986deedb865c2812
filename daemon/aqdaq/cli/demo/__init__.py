"""A simulated station to try aqdaq on."""
