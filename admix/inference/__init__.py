"""Standard errors, tests and three-step analyses of fitted mixtures."""
