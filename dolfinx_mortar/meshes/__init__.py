"""Meshes with their tags, and how they are refined and moved between ranks."""
