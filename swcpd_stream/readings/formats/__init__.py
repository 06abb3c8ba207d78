"""The syntax of each payload format. What its fields mean is decided in `layout`."""
