"""Simulated air and analyzers."""
