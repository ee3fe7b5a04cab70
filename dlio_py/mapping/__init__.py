"""What is made of the map: queries, storage, carving, grids, clouds and meshes."""
