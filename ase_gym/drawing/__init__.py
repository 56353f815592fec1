"""Scenes, pictures and the window."""
