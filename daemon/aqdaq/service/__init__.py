"""The running daemon: what wires a station together, wakes its jobs and answers to systemd."""
