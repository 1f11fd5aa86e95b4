"""A System and a Model become vulnerabilities, buffers, weights and shocks."""
