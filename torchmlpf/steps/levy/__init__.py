"""This package holds the jump-adapted steps that simulate a Lévy measure."""
