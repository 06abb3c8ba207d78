"""Each device against the others of its cohort, one step of time after another.

A *series* is one feature of one device, and a *group* is one feature of one cohort. `reference`
says what a group gave in a step, `comparison` what each series should have given, and `lifecycle`
turns that into faults. `ranking` measures how far each device is from the rest.
"""
