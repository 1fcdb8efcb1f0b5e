"""Mathematics, with no clock and no files."""
