"""The filters and the estimators built on them, each of which combines rungs in its own way."""
