"""A model together with its data, checked once and laid out for the engines."""
