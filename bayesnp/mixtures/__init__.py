"""What the models built on a mixture of normals share."""
