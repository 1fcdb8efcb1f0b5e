"""Bandwidth, power and CPU frequency for the shortest round."""
