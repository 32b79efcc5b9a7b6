"""The files of the output folder that people read."""
