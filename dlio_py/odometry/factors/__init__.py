"""What measures the state beside the scans' shape."""
