"""Compiled inner loops. They take arrays and numbers only."""
