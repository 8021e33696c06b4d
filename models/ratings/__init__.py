"""The scale-usage model of survey ratings."""
