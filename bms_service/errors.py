"""The errors that reach a user as one line instead of a traceback."""


class InputError(ValueError):
    """Bad input or configuration. The message names the place and the cause; a command exits with status 2."""


class SourceError(Exception):
    """A device or link failed. The message gives the likely cause; the daemon retries, a command exits with 1."""
