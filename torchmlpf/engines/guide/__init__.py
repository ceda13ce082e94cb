"""Fits the guide that steers particles towards the data, tabulates it, and checks it."""
