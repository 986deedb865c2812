"""Requests from a hub to its station: what can be asked for, the messages, and how the station carries one out."""
