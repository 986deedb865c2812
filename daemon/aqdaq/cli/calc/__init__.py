"""What the `calc` commands do: read plain files, call `metrology`, and word the result."""
