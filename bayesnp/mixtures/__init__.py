"""Densities, clusters and density regression, by a mixture of normals."""
