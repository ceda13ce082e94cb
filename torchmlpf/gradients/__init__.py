"""This package differentiates a filter in little memory, and refuses a wrong gradient."""
