"""The signed distance field, and rays through it."""
