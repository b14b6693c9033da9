"""The error for everything a user can get wrong."""


class InputError(Exception):
    """Bad input. The message names the file, the place and the cause; the command exits 2 with it."""
