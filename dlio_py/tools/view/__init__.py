"""`dlio view`: a run's results in 3D. Faces are drawn from the front only, so rooms are seen through their ceilings."""
