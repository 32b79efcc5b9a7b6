"""Pictures and their colours."""
