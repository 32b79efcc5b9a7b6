"""The public functions. `poissondet` exports them; this package is private."""
