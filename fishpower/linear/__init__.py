"""Linear models on factors, by absorbing the largest: integer codes and arrays, no labels."""
