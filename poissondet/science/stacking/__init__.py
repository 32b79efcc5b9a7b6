"""The joint fit of overlapping visits."""
