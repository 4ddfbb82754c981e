"""The flexible adjustment: a distribution regression in each arm, with regression weights."""
