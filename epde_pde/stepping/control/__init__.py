"""What judges a step: its error, the next size, the start, stalls and false roots."""
