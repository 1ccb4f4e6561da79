"""The one door for what users bring: simulators, observed data and draws.

Every method and check reads them here. Labels are matched by name, a NaN or a mask marks a missing
value, and users' functions get copies, so that the caller's arrays never change.
"""
