"""The data and the results of the elastic net and of co-clustering."""
