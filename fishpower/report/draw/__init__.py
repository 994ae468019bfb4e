"""Charts, and the two ways to draw them: as SVG and with matplotlib."""
