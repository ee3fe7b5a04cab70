"""The parameters: their one definition, and how they are read."""
