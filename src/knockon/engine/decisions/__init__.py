"""What a change is worth: slopes, kinks, and the allocation of capital."""
