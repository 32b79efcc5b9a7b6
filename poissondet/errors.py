"""Errors that are the user's to cure."""


class InputError(ValueError):
    """Bad input or usage. The message is a plain sentence naming the file and the cure."""


class RunError(RuntimeError):
    """The machines failed the run. The message is a plain sentence; the run can be resumed."""
