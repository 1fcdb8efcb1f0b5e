"""Losses, local solvers, unlearning methods and measures of forgetting."""
