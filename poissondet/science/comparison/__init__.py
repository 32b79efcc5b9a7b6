"""The simulations of Stewart (2009), repeated."""
