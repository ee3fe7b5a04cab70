"""What the node does when it is called: saving, pausing and switching maps, and its lifecycle."""
