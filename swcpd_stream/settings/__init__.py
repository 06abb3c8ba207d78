"""What a user can set, and how a file, variables and flags become frozen settings."""
