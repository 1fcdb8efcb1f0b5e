"""The error for input that a user can mend."""


class InputError(ValueError):
    """Bad input. The message names the file, row, column or key, and the fix where there is one."""
