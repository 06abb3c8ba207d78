"""The worker loop, commits, the state topic and topic set-up."""
