"""What a method is on the inside, and what only some methods can do."""
