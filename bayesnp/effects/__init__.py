"""The propensity and the result of quantile effects."""
