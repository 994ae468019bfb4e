"""From paths, patterns, folders and archives to the files that hold a table."""
