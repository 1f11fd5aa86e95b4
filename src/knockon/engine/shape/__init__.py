"""The shape of a graph: centrality and communicability."""
