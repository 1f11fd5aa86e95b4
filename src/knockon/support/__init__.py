"""What every layer may use: errors, wording, progress, memory, threads and clusters."""
