"""What is done with finished runs: they are recorded, joined and refined."""
