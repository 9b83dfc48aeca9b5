"""What the text of one cell means: a gap, a number, a duration or a date."""
