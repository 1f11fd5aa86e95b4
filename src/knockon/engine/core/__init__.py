"""Kernels, the graph, linear algebra, the spectrum, and the split into hubs and leaves."""
