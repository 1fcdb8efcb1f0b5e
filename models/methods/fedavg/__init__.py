"""The published methods for models that FedAvg trains, one to a file."""
