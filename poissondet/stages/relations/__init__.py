"""How finished fields stand to each other and to the sky: repeated photons, and offsets."""
