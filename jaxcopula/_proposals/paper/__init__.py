"""The normals and the copulas of the paper."""
