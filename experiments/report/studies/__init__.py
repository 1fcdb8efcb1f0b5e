"""The studies' reports, one to a file."""
