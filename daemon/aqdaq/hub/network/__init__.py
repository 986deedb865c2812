"""The work of network staff on all stations at once: review, sign-off, downloads, compliance and planning."""
