"""What pages and the API show of an archive, as plain data."""
