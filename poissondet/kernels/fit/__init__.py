"""The fit of sources to cut-outs."""
