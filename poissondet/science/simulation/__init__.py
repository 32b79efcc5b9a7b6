"""Mock skies and their photons."""
