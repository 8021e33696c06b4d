"""Linear algebra for samplers: regression with clustered coefficients, and Σ = D + R."""
