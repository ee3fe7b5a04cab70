"""A light simulator for the demo and the tests: `recording.simulate` moves a rig of sensors through a world."""
