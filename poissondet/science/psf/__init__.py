"""PSF models, and the tables that the kernels read."""
