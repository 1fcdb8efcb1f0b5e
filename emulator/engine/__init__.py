"""The SimPy clock, on which a base station and its devices run the exchanges of any program."""
