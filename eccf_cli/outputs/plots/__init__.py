"""The figures: `figure` lays one out, and the other modules draw its panels."""
