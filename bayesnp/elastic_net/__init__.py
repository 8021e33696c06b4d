"""The multiple elastic net: its estimator, data, result and sparse estimate."""
