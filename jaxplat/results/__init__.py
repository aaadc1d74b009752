"""What an analysis returns: estimates, their intervals and their warnings."""
