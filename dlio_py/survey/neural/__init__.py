"""A learned surface: features at sparse points and a small decoder, fitted to the rays. Lengths are in cells."""
