"""Scan-to-map registration: from raw points and a prediction to a measurement."""
