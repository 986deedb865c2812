"""The station file as typed, validated objects."""
