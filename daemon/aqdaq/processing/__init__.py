"""Readings to minutes to corrected hours, and what a change makes stale."""
