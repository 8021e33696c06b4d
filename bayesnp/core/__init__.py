"""What every family builds on: `Estimator`, `Result`, predictive draws and the joint test."""
