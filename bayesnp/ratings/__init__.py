"""The scale-usage estimator for survey ratings, its data and its result."""
