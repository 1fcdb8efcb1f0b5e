"""Who holds which rows, which are held out, and which are to be forgotten."""
