"""What every solver shares: its goal, its state, its protocol, the traced loop, and the result."""
