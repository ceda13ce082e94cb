"""Lévy jumps: their measures, and the jump-adapted steps that simulate them."""
