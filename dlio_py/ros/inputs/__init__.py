"""What the node hears: the sensors, their choice, and the queue to the worker."""
