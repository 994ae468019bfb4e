"""Files and data frames in, tables out: the one place that knows a format.

Only open_table and Source are public.
"""
