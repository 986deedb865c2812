"""Requests from the hub's users to its stations. The station stays the only writer of its data."""
