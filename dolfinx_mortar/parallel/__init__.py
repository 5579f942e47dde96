"""Routing between ranks, distributed tables and connected components."""
