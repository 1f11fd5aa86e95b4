"""One run of an analysis: its options, its dates, and its steps in a study."""
