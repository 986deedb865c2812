"""From a table to readings and checks that are ready to be stored."""
