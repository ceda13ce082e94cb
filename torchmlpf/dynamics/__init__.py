"""A user's model as batched functions, and what trying it on a few states shows about it."""
