"""From many fields to one survey: matching, sky area and number counts."""
