"""Arrays in, arrays out: propagation rules, solvers and spectra. See docs/methods.md."""
