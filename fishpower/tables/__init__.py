"""Files and data frames in, tables out: the one place that knows a format. Nothing here is public."""
