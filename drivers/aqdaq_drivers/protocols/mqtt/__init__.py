"""Readings published to an MQTT broker, and gas switched by a command topic."""
