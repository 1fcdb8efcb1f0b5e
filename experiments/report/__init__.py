"""Text, tables, plots and HTML for results."""
