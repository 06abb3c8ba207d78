"""The mathematics: arrays in, changes out."""
