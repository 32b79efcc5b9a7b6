"""Errors that are the user's to cure."""


class InputError(ValueError):
    """Bad input or usage. The message is a plain sentence naming the file and the cure."""
