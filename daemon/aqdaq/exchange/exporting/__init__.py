"""From stored data to files."""
