"""The smoother: the hidden state given the whole series, with sample paths."""
