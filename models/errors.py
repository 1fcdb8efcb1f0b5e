"""Why a plan cannot be made."""


class ParameterError(ValueError):
    """A learning parameter lies where the formulas mean nothing. The message gives a value that works."""


class InfeasibleError(Exception):
    """No allocation meets the constraints. The message names the device and the limit."""
