"""What a method is, what a driver returns, and the checks on their arguments."""
