"""The fits that users hold, and how they are shown."""
