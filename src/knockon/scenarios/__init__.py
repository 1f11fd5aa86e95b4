"""The ways to run scenarios that analyses share: each in full, as a ranking, or over many estimated networks."""
