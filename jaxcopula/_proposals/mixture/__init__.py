"""A mixture of normals."""
