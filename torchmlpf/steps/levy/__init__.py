"""This package holds the Lévy measures, and the jump-adapted steps that simulate them."""
