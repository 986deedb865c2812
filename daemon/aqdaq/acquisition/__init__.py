"""Pollers and the check sequencer."""
