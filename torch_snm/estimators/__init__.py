"""Statistics of a target: modes, means, moments and Gaussian approximations."""
