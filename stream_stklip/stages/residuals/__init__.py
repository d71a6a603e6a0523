"""From frames and a basis to residuals and their averages."""
