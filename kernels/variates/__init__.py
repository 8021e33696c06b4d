"""Random variates that JAX lacks, and normals confined to intervals and orthants."""
