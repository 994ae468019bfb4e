"""What the cells of a column mean: labels, numbers, dates and times."""
