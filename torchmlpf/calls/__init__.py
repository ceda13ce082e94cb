"""What one public call holds: its options, seeds, budget, memory, progress bar and ranks."""
