"""What agents and cards both need, written from the manual alone."""
