"""Source catalogues and sensitivity maps from photon-count images."""
