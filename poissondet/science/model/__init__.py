"""What a field is: its images, tiles and sources."""
