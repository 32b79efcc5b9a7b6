"""Tables and lists that users type or save."""
