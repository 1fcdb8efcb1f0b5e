"""The training algorithms, each a program of exchanges, and the forecast of their rounds."""
