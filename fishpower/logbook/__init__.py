"""Which column plays which part, the rows that can be fitted, and passes over them."""
