"""The joint fit of neighbours: which are real, blended or extended."""
