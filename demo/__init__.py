"""The demo: one scene for each file in scenes/."""
