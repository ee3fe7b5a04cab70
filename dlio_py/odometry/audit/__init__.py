"""The audit of the IMU: its readings against the scans' own motion."""
