"""Try settings on history, and score their events against labels."""
