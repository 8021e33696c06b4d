"""The multiple elastic net, with its sampler and its Monte Carlo EM."""
