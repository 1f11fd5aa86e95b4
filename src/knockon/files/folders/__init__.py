"""The folders that Knockon writes: their `run.json`, their lock, and replacing their files safely."""
