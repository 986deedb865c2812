"""What needs a person, and how that person is told."""
