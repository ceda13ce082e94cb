"""The filter that takes one observation at a time."""
