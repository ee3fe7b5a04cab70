"""`dlio evaluate`: how far runs are from the truth."""
