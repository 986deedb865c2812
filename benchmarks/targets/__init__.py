"""One module for each row of the benchmark, with `measure(options)`, and what those share."""
