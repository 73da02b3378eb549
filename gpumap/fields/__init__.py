"""Fields from data: functions that formulas may call, which are splines through a table."""
