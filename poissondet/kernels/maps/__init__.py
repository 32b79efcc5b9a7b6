"""The Cash map and the sensitivity limit, pixel by pixel."""
