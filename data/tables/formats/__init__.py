"""From a file's bytes, or data in memory, to a `Table`: one module for each format."""
