"""Ways to fit a mixture: steps and stopping rules, run by one loop."""
