"""The tasks that merge fields into a survey, and the plan that they share."""
