"""The user's function as methods see it: plain, a sum of squares, a mean over rows, or opaque."""
