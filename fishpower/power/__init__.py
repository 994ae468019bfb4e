"""From a logbook to fishing powers and an abundance index. Its public names are in `fishpower`."""
