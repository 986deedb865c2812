"""Numbers in, numbers out: one module per method, with no I/O and no clock."""
