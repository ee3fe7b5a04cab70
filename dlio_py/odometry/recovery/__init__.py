"""Hypotheses of the motion and their scorer: for the start, for a doubtful scan, and for point times."""
