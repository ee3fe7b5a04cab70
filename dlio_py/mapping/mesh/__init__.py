"""From surface cells to triangles: patches, their signed distance, and marching cubes, one chunk at a time."""
