"""The exceptions and warnings that reach users."""


class InputError(ValueError):
    """A problem, setting or file that cannot be used. The message names it and the fix."""


class DivergedError(RuntimeError):
    """Training blew up and could not recover. The message gives the likely cause."""
