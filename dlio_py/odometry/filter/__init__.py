"""The error-state Kalman filter: its state, the process models, and the update."""
