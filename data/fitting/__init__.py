"""What is fitted to the rows before training, never on rows that are to be forgotten."""
