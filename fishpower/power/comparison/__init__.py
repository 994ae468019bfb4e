"""Several indices side by side: fits of one logbook, or this year's index and last year's."""
