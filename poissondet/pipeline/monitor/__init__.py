"""Progress, on the terminal and on the dashboard."""
