"""Users' own files, from bytes to columns: data tables and device tables."""
