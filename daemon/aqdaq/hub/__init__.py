"""The network's server, and the station's uplink to it."""
