"""The work of `limits` and `inject` on a finished survey."""
