"""Meshes with their parts and tags, and how they are refined and moved between ranks."""
