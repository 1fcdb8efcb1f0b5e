"""From a scenario to what a run works on: its input files, its devices and its learning task."""
