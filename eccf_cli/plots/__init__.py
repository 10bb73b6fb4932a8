"""Panels: functions that draw on matplotlib axes. `outputs.figure` lays them out."""
