"""Change detection for fleets of sensors, by the sliced Wasserstein distance."""
