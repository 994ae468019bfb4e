"""The join of hauls to their catches."""
