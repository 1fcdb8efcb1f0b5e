"""Studies, and the runner that they share."""
