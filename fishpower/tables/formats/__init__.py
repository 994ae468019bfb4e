"""One module for each kind of file or frame that is read."""
