"""Many scenarios at once. Each study says what to compute and how to show it; the runner does the rest."""
