"""Running any study: its chunks, its workers and its checkpoints."""
