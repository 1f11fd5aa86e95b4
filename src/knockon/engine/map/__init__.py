"""The one map whose least fixed point every model seeks: s = min(1, s₀ + V g(s) + further losses).

A rule is g. A channel brings the further losses.
"""
