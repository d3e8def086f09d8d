"""A scenario meets its data: likelihoods, their maximum, the posterior and forecasts."""
