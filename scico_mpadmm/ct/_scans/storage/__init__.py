"""Reading `arrays` that stay on disk, and a `stack` of them a few rows at a time."""
