"""What is made of the map: queries, storage, carving, grids, meshes, localization and loops."""
